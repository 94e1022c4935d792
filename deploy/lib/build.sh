# shellcheck shell=bash
# Builds the image with Cloud Build, under an account of its own.

# Runs well before the build, which is too slow to retry, so that these roles have time to work.
prepare_build() {
  step "Image repository $repository"
  create_account "$build_account" 'builds the image'
  image_tags=''
  if exists "$name" artifactregistry 'name.basename()' artifacts repositories list --location="$region"; then
    image_tags=$(look artifacts docker tags list "$repository" --format='value(tag.basename())')
  else
    change artifacts repositories create "$name" --location="$region" --repository-format=docker
  fi
  grant "$build_account" roles/artifactregistry.writer \
    artifacts repositories add-iam-policy-binding "$name" --location="$region" --condition=None
  # The source is staged in the state bucket, whose other objects hold the rows of files.
  local sources="resource.name.startsWith(\"projects/_/buckets/$state_bucket/objects/build/\")"
  grant "$build_account" roles/storage.objectViewer \
    storage buckets add-iam-policy-binding "gs://$state_bucket" --condition="title=build-sources,expression=$sources"
  grant_on_project "$build_account" roles/logging.logWriter
}

# Earlier releases let the build account read the whole state bucket.
revoke_wide_build_role() {
  [[ -n $(bucket_location "$state_bucket") ]] || return 0
  local bindings member=serviceAccount:$build_account role=roles/storage.objectViewer
  bindings=$(look storage buckets get-iam-policy "gs://$state_bucket" --flatten='bindings[].members' \
    --format='csv[no-heading](bindings.members,bindings.role,bindings.condition.title)')
  ! has_line "$bindings" "$member,$role," ||
    change storage buckets remove-iam-policy-binding "gs://$state_bucket" --member="$member" --role="$role" --condition=None
}

build_image() {
  local tag
  tag=$(source_digest)
  image=$repository/bqloader:$tag
  step "Image $image"
  has_line "$image_tags" "$tag" ||
    change builds submit "$root" --config="$root/deploy/cloudbuild.yaml" \
      --substitutions="_IMAGE=$image" --gcs-source-staging-dir="gs://$state_bucket/build" \
      --service-account="projects/$project/serviceAccounts/$build_account"
}

# An image is tagged by what it was made from, so unchanged source is not built again.
source_digest() (
  local path inputs=(deploy/Dockerfile) digest=(shasum -a 256)
  command -v shasum >/dev/null || digest=(sha256sum)
  cd "$root" || exit 1
  while IFS= read -r path; do
    [[ ! -e $path ]] || inputs+=("$path")
  done < <(sed -n 's|^!/||p' .dockerignore)
  find "${inputs[@]}" -type f -exec "${digest[@]}" {} + | LC_ALL=C sort | "${digest[@]}" | cut -c1-16
)
