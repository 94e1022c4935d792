locals {
  state_bucket = coalesce(var.state_bucket, "${var.project}-${var.name}")
  location     = coalesce(var.location, var.region)
  datasets     = setunion([var.dataset], var.other_datasets, var.existing_datasets)
  new_datasets = setsubtract(local.datasets, var.existing_datasets)

  # The longest that Pub/Sub waits for an answer. bqloader gives up a little earlier, with a 503.
  request_seconds = 600
  retention       = "604800s"

  named_files = { for file in var.named_files : trimprefix(file, "./") => "${dirname(var.schemas)}/${file}" }

  # The service watches schemas.yaml, so a change to a file that it names must change it too.
  named_files_digest = sha256(join("", [for path in local.named_files : filesha256(path)]))
  schemas_content    = "${file(var.schemas)}\n# Digest of the files named above: ${local.named_files_digest}\n"

  environment = merge(var.requester_pays ? { BQLOADER_BILLING_PROJECT = var.project } : {}, {
    BQLOADER_PROJECT  = var.project
    BQLOADER_DATASET  = var.dataset
    BQLOADER_LOCATION = local.location
    BQLOADER_STATE    = "gs://${local.state_bucket}"
    BQLOADER_SCHEMAS  = "gs://${local.state_bucket}/config/schemas.yaml"
    BQLOADER_BUCKET   = join(",", var.buckets)
    BQLOADER_HOLD     = "true"
  })
}
