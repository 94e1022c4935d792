data "google_project" "this" {
  project_id = var.project
}

# Reading this creates Cloud Storage's agent, if the project has none yet.
data "google_storage_project_service_account" "agent" {
  project = var.project

  depends_on = [time_sleep.apis]
}

resource "google_pubsub_topic" "files" {
  project = var.project
  name    = "${var.name}-files"

  depends_on = [time_sleep.apis]
}

resource "google_pubsub_topic_iam_member" "storage_agent" {
  topic  = google_pubsub_topic.files.id
  role   = "roles/pubsub.publisher"
  member = data.google_storage_project_service_account.agent.member
}

resource "google_storage_notification" "source" {
  for_each = var.buckets

  bucket         = each.key
  topic          = google_pubsub_topic.files.id
  event_types    = ["OBJECT_FINALIZE"]
  payload_format = "JSON_API_V1"

  # An event published before the subscription exists would be dropped.
  depends_on = [google_pubsub_topic_iam_member.storage_agent, google_pubsub_subscription.push]
}

# The service sends itself an event by writing an object below this prefix.
resource "google_storage_notification" "reminders" {
  bucket             = google_storage_bucket.state.name
  topic              = google_pubsub_topic.files.id
  event_types        = ["OBJECT_FINALIZE"]
  payload_format     = "JSON_API_V1"
  object_name_prefix = "_bqloader/reminders/"

  depends_on = [google_pubsub_topic_iam_member.storage_agent, google_pubsub_subscription.push]
}

resource "google_service_account" "trigger" {
  project      = var.project
  account_id   = "${var.name}-trigger"
  display_name = "${var.name}: delivers events"

  depends_on = [time_sleep.apis]
}

resource "google_cloud_run_v2_service_iam_member" "trigger" {
  project  = var.project
  location = var.region
  name     = google_cloud_run_v2_service.loader.name
  role     = "roles/run.invoker"
  member   = google_service_account.trigger.member
}

# Only projects that enabled Pub/Sub by April 2021 lack this.
resource "google_service_account_iam_member" "push_token" {
  service_account_id = google_service_account.trigger.name
  role               = "roles/iam.serviceAccountTokenCreator"
  member             = local.pubsub_agent

  depends_on = [google_project_service_identity.pubsub]
}

resource "google_pubsub_subscription" "push" {
  project                    = var.project
  name                       = "${var.name}-push"
  topic                      = google_pubsub_topic.files.id
  ack_deadline_seconds       = local.request_seconds
  message_retention_duration = local.retention

  push_config {
    push_endpoint = google_cloud_run_v2_service.loader.uri

    oidc_token {
      service_account_email = google_service_account.trigger.email
    }
  }

  retry_policy {
    minimum_backoff = "10s"
    maximum_backoff = "600s"
  }

  dead_letter_policy {
    dead_letter_topic     = google_pubsub_topic.dead_letters.id
    max_delivery_attempts = 100
  }

  # Empty means never; by default a quiet month deletes the subscription.
  expiration_policy {
    ttl = ""
  }

  depends_on = [google_cloud_run_v2_service_iam_member.trigger, google_service_account_iam_member.push_token]
}
