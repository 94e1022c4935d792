# A rejected file is acknowledged, so it never becomes a dead letter: only the log tells of it.
resource "google_monitoring_alert_policy" "rejected_file" {
  project               = var.project
  display_name          = "${var.name}: a file was rejected"
  combiner              = "OR"
  notification_channels = var.notification_channels

  conditions {
    display_name = "A log line with the outcome rejected"

    condition_matched_log {
      filter = <<-END
        resource.type="cloud_run_revision"
        resource.labels.service_name="${google_cloud_run_v2_service.loader.name}"
        jsonPayload.outcome="rejected"
      END

      label_extractors = { table = "EXTRACT(jsonPayload.table)" }
    }
  }

  alert_strategy {
    notification_rate_limit {
      period = "3600s"
    }
  }

  documentation {
    mime_type = "text/markdown"
    content   = "`bqloader status` gives the reason. Upload a fixed file, or fix `schemas.yaml` and run `bqloader retry`."
  }
}

# The events of a failing table are held, so no dead letter tells of it either.
resource "google_monitoring_alert_policy" "failing_table" {
  project               = var.project
  display_name          = "${var.name}: a table has been failing for an hour"
  combiner              = "OR"
  notification_channels = var.notification_channels

  conditions {
    display_name = "A log line with failing_since"

    condition_matched_log {
      filter = <<-END
        resource.type="cloud_run_revision"
        resource.labels.service_name="${google_cloud_run_v2_service.loader.name}"
        jsonPayload.failing_since:*
      END

      label_extractors = { table = "EXTRACT(jsonPayload.table)" }
    }
  }

  alert_strategy {
    notification_rate_limit {
      period = "3600s"
    }
  }

  documentation {
    mime_type = "text/markdown"
    content   = "The log line gives the cause. Once that is fixed, the held files load by themselves."
  }
}

# It counts the events that are moved, and not those that wait: nobody reads them, so they stay for a week.
resource "google_monitoring_alert_policy" "dead_letters" {
  project               = var.project
  display_name          = "${var.name}: an event could not be delivered"
  combiner              = "OR"
  notification_channels = var.notification_channels

  conditions {
    display_name = "An event became a dead letter"

    condition_threshold {
      filter = join(" AND ", [
        "metric.type=\"pubsub.googleapis.com/subscription/dead_letter_message_count\"",
        "resource.type=\"pubsub_subscription\"",
        "resource.labels.subscription_id=\"${google_pubsub_subscription.push.name}\"",
      ])
      comparison      = "COMPARISON_GT"
      threshold_value = 0
      duration        = "0s"

      aggregations {
        alignment_period   = "300s"
        per_series_aligner = "ALIGN_SUM"
      }
    }
  }

  # The metric has no points while nothing is moved.
  alert_strategy {
    auto_close = "1800s"
  }

  documentation {
    mime_type = "text/markdown"
    content   = "The service's log gives the cause. Once it is fixed, `bqloader load gs://BUCKET` loads what was missed."
  }
}
