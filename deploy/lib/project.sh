# shellcheck shell=bash
# What the project needs before anything is created in it: APIs and service agents.

inspect_project() {
  step "Reading project $project"
  local number bucket
  number=$(look projects describe "$project" --format='value(projectNumber)')
  pubsub_agent=service-$number@gcp-sa-pubsub.iam.gserviceaccount.com
  eventarc_agent=service-$number@gcp-sa-eventarc.iam.gserviceaccount.com
  storage_agent=service-$number@gs-project-accounts.iam.gserviceaccount.com
  enabled_apis=$(look services list --enabled --format='value(config.name)')
  project_buckets=$(look storage buckets list --format='value(name,location)')
  for bucket in $buckets; do
    [[ -n $(bucket_location "$bucket") ]] ||
      fail "project $project has no bucket gs://$bucket; Eventarc needs the bucket in the trigger's project"
  done
}

# Prints nothing for a bucket that is not the project's.
bucket_location() {
  awk -v bucket="$1" '($1 "") == bucket { print tolower($2) }' <<<"$project_buckets"
}

enable_apis() {
  step 'Enabling APIs'
  local api missing=() apis='bigquery eventarc iam logging monitoring pubsub run storage'
  [[ -n $image ]] || apis="$apis artifactregistry cloudbuild"
  [[ -z $secrets ]] || apis="$apis secretmanager"
  for api in $apis; do
    has_line "$enabled_apis" "$api.googleapis.com" || missing+=("$api.googleapis.com")
  done
  ((${#missing[@]} > 0)) || return 0
  change services enable "${missing[@]}"
  $dry_run || for api in "${missing[@]}"; do
    wait_for_api "${api%%.*}"
  done
}

# wait_for_api API: an API that was just enabled refuses calls for a while.
wait_for_api() {
  local listing
  case $1 in
    artifactregistry) listing="artifacts repositories list --location=$region" ;;
    cloudbuild) listing='builds list --limit=1' ;;
    eventarc) listing='eventarc triggers list --location=-' ;;
    iam) listing='iam service-accounts list' ;;
    monitoring) listing="$(monitoring_group) policies list" ;;
    pubsub) listing='pubsub topics list' ;;
    run) listing="run services list --region=$region" ;;
    # The first call to each of the others is itself repeated, or is made by the service.
    *) return 0 ;;
  esac
  # shellcheck disable=SC2086 # The words hold no spaces.
  patiently look $listing --format=none
}

# A service agent does not exist until it is asked for, and only then can it be granted a role.
# One that is created in this way does not get its own role by itself.
create_service_agents() {
  step 'Service agents'
  patiently change storage service-agent
  patiently change beta services identity create --service=pubsub.googleapis.com
  grant_on_project "$pubsub_agent" roles/pubsub.serviceAgent
  patiently change beta services identity create --service=eventarc.googleapis.com
  grant_on_project "$eventarc_agent" roles/eventarc.serviceAgent
}
