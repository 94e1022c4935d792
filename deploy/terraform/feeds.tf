# What only feeds with `after_load` or `mask_key` need.

resource "google_pubsub_topic_iam_member" "notify" {
  for_each = var.topics

  project = var.project
  topic   = each.key
  role    = "roles/pubsub.publisher"
  member  = google_service_account.service.member
}

resource "google_storage_bucket_iam_member" "archive" {
  for_each = var.archive_buckets

  bucket = each.key
  role   = "roles/storage.objectUser"
  member = google_service_account.service.member
}

resource "google_secret_manager_secret_iam_member" "mask_key" {
  for_each = var.secrets

  project   = var.project
  secret_id = each.value
  role      = "roles/secretmanager.secretAccessor"
  member    = google_service_account.service.member
}
