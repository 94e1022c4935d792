# Holds the ledger under _bqloader/. No lifecycle rule may expire it: a file without its receipt loads again.
resource "google_storage_bucket" "state" {
  project                     = var.project
  name                        = local.state_bucket
  location                    = var.region
  uniform_bucket_level_access = true
  public_access_prevention    = "enforced"

  # Soft delete would bill a week's storage for rows that are staged for seconds.
  soft_delete_policy {
    retention_duration_seconds = 0
  }

  dynamic "encryption" {
    for_each = google_kms_crypto_key_iam_member.state

    content {
      default_kms_key_name = var.kms_key
    }
  }

  depends_on = [time_sleep.apis]
}

resource "google_kms_crypto_key_iam_member" "state" {
  count = var.kms_key == null ? 0 : 1

  crypto_key_id = var.kms_key
  role          = "roles/cloudkms.cryptoKeyEncrypterDecrypter"
  member        = data.google_storage_project_service_account.agent.member
}

resource "google_storage_bucket_object" "named_file" {
  for_each = local.named_files

  bucket = google_storage_bucket.state.name
  name   = "config/${each.key}"
  source = each.value
}

resource "google_storage_bucket_object" "schemas" {
  bucket  = google_storage_bucket.state.name
  name    = "config/schemas.yaml"
  content = local.schemas_content

  # A running service rereads this at once, and then needs the files and datasets that it names.
  depends_on = [google_storage_bucket_object.named_file, google_bigquery_dataset_iam_member.service]
}
