# shellcheck shell=bash
# The alert on a table that keeps failing. Its events are held, so no dead letter tells of it.

create_alert() {
  local title="$name: a table has been failing for an hour" group policies policy
  step "Alert: $title"
  read -r -a group <<<"$(monitoring_group)"
  policies=$(listed monitoring displayName,name "${group[@]}" policies list)
  policy=$(awk -F '\t' -v title="$title" '$1 == title { print $2; exit }' <<<"$policies")
  if [[ -z $policy ]]; then
    patiently change "${group[@]}" policies create --policy="$(alert_policy "$title")" \
      ${channel:+"--notification-channels=$channel"}
    [[ -n $channel ]] || say 'The alert shows only in the console, since there is no --notification-channel.'
  elif [[ -n $channel ]]; then
    change "${group[@]}" policies update "$policy" --set-notification-channels="$channel"
  fi
}

# Older releases of gcloud, such as 528, manage alert policies only in their alpha component.
monitoring_group() {
  if look monitoring policies list --help >/dev/null 2>&1; then echo monitoring; else echo alpha monitoring; fi
}

alert_policy() {
  tr -d '\n' <<END
{"displayName": "$1", "combiner": "OR", "alertStrategy": {"notificationRateLimit": {"period": "3600s"}},
 "conditions": [{"displayName": "A log line with failing_since", "conditionMatchedLog": {
 "filter": "resource.type=cloud_run_revision AND resource.labels.service_name=\\"$name\\" AND jsonPayload.failing_since:*",
 "labelExtractors": {"table": "EXTRACT(jsonPayload.table)"}}}],
 "documentation": {"mimeType": "text/markdown",
 "content": "The log line gives the cause. Once that is fixed, the held files load by themselves."}}
END
}
