# shellcheck shell=bash
# The only ways in which the script calls Google Cloud, so that --dry-run holds everywhere.

# A new service account, role or API takes up to a few minutes to be known everywhere.
readonly RETRY_WAITS='5 10 20 40 60 60 60'

say() {
  printf '%s\n' "$1" >&2
}

fail() {
  say "error: $1"
  exit 1
}

step() {
  current_step=$1
  say "==> $1"
}

# look GCLOUD_ARGUMENT...: a call that changes nothing.
look() {
  gcloud "$@" --project="$project" --quiet </dev/null
}

# listed API FIELDS GCLOUD_ARGUMENT...: a line for each resource of one kind.
listed() {
  local api=$1 fields=$2
  shift 2
  # A dry run has not enabled the API, so it may not ask; nothing of that kind exists yet.
  if $dry_run && ! has_line "$enabled_apis" "$api.googleapis.com"; then
    return 0
  fi
  look "$@" --format="value($fields)"
}

# exists ITEM API FIELD GCLOUD_ARGUMENT...
# Asks `list`, because `describe` fails alike for "absent" and for "not allowed to know".
exists() {
  local item=$1 lines
  shift
  lines=$(listed "$@") || exit 1
  has_line "$lines" "$item"
}

has_line() {
  [[ $'\n'$1$'\n' == *$'\n'"$2"$'\n'* ]]
}

# run COMMAND...: a call that changes something. A dry run prints it, ready to paste.
run() {
  if $dry_run; then
    print_command "$@"
  else
    # Standard input may be feeding a loop of ours; standard output would be whole IAM policies.
    "$@" </dev/null >/dev/null
  fi
}

print_command() {
  local word line='' plain='^[A-Za-z0-9_./:=@,-]+$' quote="'\\''"
  for word in "$@"; do
    [[ $word =~ $plain ]] || word="'${word//\'/$quote}'"
    line=${line:+$line }$word
  done
  printf '%s\n' "$line"
}

change() {
  run gcloud "$@" --project="$project" --quiet
}

sql() {
  run bq --project_id="$project" --location="$location" --headless query --use_legacy_sql=false "$1"
}

patiently() {
  local seconds
  for seconds in $RETRY_WAITS; do
    "$@" && return 0
    say "New APIs, accounts and roles can take minutes to work. Trying again in $seconds s."
    sleep "$seconds"
  done
  "$@"
}

# patiently_if_new API COMMAND...: for a call whose failure is final, unless this run has enabled its API.
patiently_if_new() {
  local api=$1
  shift
  if has_line "$enabled_apis" "$api.googleapis.com"; then "$@"; else patiently "$@"; fi
}

# grant ACCOUNT ROLE GCLOUD_ARGUMENT...: granting a role twice changes nothing.
grant() {
  local account=$1 role=$2
  shift 2
  patiently change "$@" --member="serviceAccount:$account" --role="$role"
}

# Without --condition=None, gcloud stops to ask when a policy already has conditions.
grant_on_project() {
  grant "$1" "$2" projects add-iam-policy-binding "$project" --condition=None
}

# grant_on_bucket ACCOUNT ROLE BUCKET [FLAG]...
grant_on_bucket() {
  grant "$1" "$2" storage buckets add-iam-policy-binding "gs://$3" --condition=None "${@:4}"
}
