resource "google_bigquery_dataset" "new" {
  for_each = local.new_datasets

  project    = var.project
  dataset_id = each.key
  location   = local.location

  depends_on = [time_sleep.apis]
}

resource "google_bigquery_dataset_iam_member" "service" {
  for_each = local.datasets

  project    = var.project
  dataset_id = each.key
  role       = "roles/bigquery.dataEditor"
  member     = google_service_account.service.member

  depends_on = [google_bigquery_dataset.new]
}

resource "google_project_iam_member" "job_user" {
  project = var.project
  role    = "roles/bigquery.jobUser"
  member  = google_service_account.service.member
}

# For finishing the jobs that a person's `bqloader load` began, and for finding row access policies
# before a partition is replaced.
resource "google_project_iam_custom_role" "job_reader" {
  project     = var.project
  role_id     = "${replace(var.name, "-", "_")}_job_reader"
  title       = "${var.name} job reader"
  permissions = ["bigquery.jobs.get", "bigquery.rowAccessPolicies.list"]

  depends_on = [time_sleep.apis]
}

resource "google_project_iam_member" "job_reader" {
  project = var.project
  role    = google_project_iam_custom_role.job_reader.name
  member  = google_service_account.service.member
}
