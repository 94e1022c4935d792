resource "google_service_account" "service" {
  project      = var.project
  account_id   = "${var.name}-service"
  display_name = "${var.name}: reads files and loads them"

  depends_on = [time_sleep.apis]
}

resource "google_storage_bucket_iam_member" "source" {
  for_each = var.buckets

  bucket = each.key
  role   = "roles/storage.objectViewer"
  member = google_service_account.service.member
}

resource "google_project_iam_member" "requester_pays" {
  count = var.requester_pays ? 1 : 0

  project = var.project
  role    = "roles/serviceusage.serviceUsageConsumer"
  member  = google_service_account.service.member
}

resource "google_storage_bucket_iam_member" "state" {
  # A load job needs storage.buckets.get, which no object role has.
  for_each = toset(["roles/storage.objectAdmin", "roles/storage.legacyBucketReader"])

  bucket = google_storage_bucket.state.name
  role   = each.key
  member = google_service_account.service.member
}

resource "google_cloud_run_v2_service" "loader" {
  project  = var.project
  name     = var.name
  location = var.region
  ingress  = "INGRESS_TRAFFIC_INTERNAL_ONLY"

  # The service holds no state.
  deletion_protection = false

  template {
    service_account = google_service_account.service.email
    timeout         = "${local.request_seconds}s"

    # Requests spend their time waiting for a batch, so one instance can hold very many.
    max_instance_request_concurrency = 1000

    scaling {
      max_instance_count = var.max_instances
    }

    containers {
      image = var.image

      resources {
        limits = { cpu = "2", memory = "1Gi" }

        # Setting limits turns this default off, and idle instances would be billed.
        cpu_idle = true
      }

      dynamic "env" {
        for_each = local.environment

        content {
          name  = env.key
          value = env.value
        }
      }

      dynamic "env" {
        for_each = var.secrets

        content {
          name = env.key

          value_source {
            secret_key_ref {
              secret  = env.value
              version = "latest"
            }
          }
        }
      }
    }
  }

  depends_on = [
    google_project_iam_member.job_reader,
    google_project_iam_member.job_user,
    google_project_iam_member.requester_pays,
    google_secret_manager_secret_iam_member.mask_key,
    google_storage_bucket_iam_member.source,
    google_storage_bucket_iam_member.state,
    google_storage_bucket_object.schemas,
  ]
}
