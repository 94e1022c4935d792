variable "project" {
  description = "The Google Cloud project's id."
  type        = string
}

variable "region" {
  description = "Where the service and its state bucket go."
  type        = string
}

variable "buckets" {
  description = "Existing buckets of the project to load from."
  type        = set(string)

  validation {
    condition     = length(var.buckets) > 0 && alltrue([for bucket in var.buckets : can(regex("^[a-z0-9][a-z0-9._-]+[a-z0-9]$", bucket))])
    error_message = "Give at least one bucket, by its name alone: no gs:// and no folder."
  }

  validation {
    condition     = !contains(var.buckets, coalesce(var.state_bucket, "${var.project}-${var.name}"))
    error_message = "A bucket cannot be both a source and the state bucket: every write would raise an event."
  }
}

variable "image" {
  description = "An image built from deploy/Dockerfile."
  type        = string
}

variable "schemas" {
  description = "The path of schemas.yaml."
  type        = string
}

variable "named_files" {
  description = "The files that schemas.yaml names, as `bqloader check --list-files` prints them."
  type        = set(string)
  default     = []

  validation {
    condition     = alltrue([for file in var.named_files : !startswith(file, "/") && !strcontains("/${file}/", "/../")])
    error_message = "Each file must be beside or below schemas.yaml, and named relative to it."
  }
}

variable "dataset" {
  description = "The dataset of tables that name none."
  type        = string
  default     = "staging"
}

variable "other_datasets" {
  description = "The other datasets that `bqloader check --list-datasets` prints."
  type        = set(string)
  default     = []
}

variable "existing_datasets" {
  description = "Datasets that are managed elsewhere: the service gets access, and the module does not create them."
  type        = set(string)
  default     = []
}

variable "location" {
  description = "The datasets' location, such as US or EU. By default the region."
  type        = string
  default     = null
}

variable "name" {
  description = "The service's name, and the prefix of everything else."
  type        = string
  default     = "bqloader"

  validation {
    condition     = can(regex("^[a-z][a-z0-9-]{0,20}[a-z0-9]$", var.name))
    error_message = "Use 2 to 22 small letters, digits and hyphens, so that the service accounts' ids fit."
  }
}

variable "state_bucket" {
  description = "The name of the service's own bucket. By default PROJECT-NAME."
  type        = string
  default     = null
}

variable "kms_key" {
  description = "The Cloud KMS key that encrypts the state bucket, in the same region. It must exist before the plan."
  type        = string
  default     = null
}

variable "requester_pays" {
  description = "Whether the project pays for reading buckets that demand it."
  type        = bool
  default     = false
}

variable "topics" {
  description = "The existing topics that `after_load.notify` names."
  type        = set(string)
  default     = []
}

variable "archive_buckets" {
  description = "The buckets that `after_load.archive` moves files out of or into."
  type        = set(string)
  default     = []
}

variable "secrets" {
  description = "For each variable that `mask_key` names, the existing secret of Secret Manager that holds the key."
  type        = map(string)
  default     = {}
}

variable "max_instances" {
  description = "The most instances that may run at once."
  type        = number
  default     = 3
}

variable "notification_channels" {
  description = "Cloud Monitoring channels (projects/P/notificationChannels/N) that the alerts go to."
  type        = list(string)
  default     = []
}
