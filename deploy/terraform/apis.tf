resource "google_project_service" "api" {
  for_each = toset(["bigquery", "iam", "logging", "monitoring", "pubsub", "run", "storage"])

  project            = var.project
  service            = "${each.key}.googleapis.com"
  disable_on_destroy = false
}

# An API that was just enabled refuses calls for a while.
resource "time_sleep" "apis" {
  create_duration = "60s"
  triggers        = { apis = join(",", [for api in google_project_service.api : api.id]) }
}

# Pub/Sub's agent does not exist until it is asked for, and only then can it be granted a role.
resource "google_project_service_identity" "pubsub" {
  provider = google-beta
  project  = var.project
  service  = "pubsub.googleapis.com"

  depends_on = [time_sleep.apis]
}

# An agent that is created in that way does not get its own role by itself.
resource "google_project_iam_member" "pubsub_agent" {
  project = var.project
  role    = "roles/pubsub.serviceAgent"
  member  = local.pubsub_agent

  depends_on = [google_project_service_identity.pubsub]
}

locals {
  pubsub_agent = "serviceAccount:service-${data.google_project.this.number}@gcp-sa-pubsub.iam.gserviceaccount.com"
}
