//! What a destination's name asks for.

use std::str::FromStr;

use crate::store::parse_url;
use crate::warehouse::ExtractFormat;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// `None` for this machine.
    pub bucket: Option<String>,
    /// An object's name or a path. It has at most one `*`.
    pub name: String,
    pub format: ExtractFormat,
    pub gzip: bool,
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (bucket, name) = parse_url(text).map_or((None, text), |(bucket, name)| (Some(bucket), name));
        let lower = name.to_ascii_lowercase();
        let (plain, gzip) = lower.strip_suffix(".gz").map_or((&*lower, false), |plain| (plain, true));
        let format =
            match plain.rsplit_once('.').map(|(_, extension)| extension) {
                Some("csv") => ExtractFormat::Csv { header: true },
                Some("json" | "ndjson" | "jsonl") => ExtractFormat::Ndjson,
                Some("parquet") if !gzip => ExtractFormat::Parquet,
                Some("avro") if !gzip => ExtractFormat::Avro,
                _ => return Err(
                    "end it in .csv, .json, .ndjson or .jsonl, with or without .gz, or in .parquet or .avro"
                        .into(),
                ),
            };
        let target = Self { bucket: bucket.map(Into::into), name: name.into(), format, gzip };
        target.mistake().map_or(Ok(target), |mistake| Err(mistake.into()))
    }
}

impl Target {
    fn mistake(&self) -> Option<&'static str> {
        let is_binary = matches!(self.format, ExtractFormat::Parquet | ExtractFormat::Avro);
        let after_star = self.name.split_once('*').map(|(_, after)| after);
        Some(match (&self.bucket, after_star) {
            (None, _) if self.name.contains("://") => "it must be a path, or gs://BUCKET/NAME",
            (_, Some(after)) if after.contains(['*', '/']) => "it can have one *, in the name of the file",
            (None, _) | (_, None) if is_binary => {
                "only BigQuery writes Parquet and Avro, as shards in a bucket: use --project and gs://BUCKET/part-*.parquet"
            }
            (Some(_), Some(_)) if self.name.contains(',') || format!("/{}", self.name).contains("//") => {
                "BigQuery cannot write to a name that has , or //"
            }
            _ => return None,
        })
    }

    pub fn is_csv(&self) -> bool {
        matches!(self.format, ExtractFormat::Csv { .. })
    }

    /// What comes before and after a part's number: the `*`, or else the place before the extension.
    pub fn around_number(&self) -> (String, &str) {
        if let Some((before, after)) = self.name.split_once('*') {
            return (before.into(), after);
        }
        let mut dots = self.name.rmatch_indices('.').map(|(at, _)| at);
        let (stem, extension) = self.name.split_at(dots.nth(self.gzip.into()).expect("it has an extension"));
        (format!("{stem}-"), extension)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_takes_the_star_or_goes_before_the_extension() {
        for (name, expected) in
            [("a.b/all.v2.CSV.gz", "a.b/all.v2-N.CSV.gz"), ("x.jsonl", "x-N.jsonl"), ("p*q.csv", "pNq.csv")]
        {
            let target: Target = name.parse().unwrap();
            let (before, after) = target.around_number();
            assert_eq!(format!("{before}N{after}"), expected);
        }
    }

    #[test]
    fn a_name_that_cannot_be_written_is_refused_with_its_fix() {
        for (name, fix) in [
            ("out.xlsx", "end it in .csv"),
            ("gs://bucket.csv", "end it in .csv"),
            ("gs://b/*.avro.gz", "end it in .csv"),
            ("s3://b/all.csv", "gs://BUCKET/NAME"),
            ("gs://b/*/all.csv", "one *"),
            ("gs://b/all.parquet", "as shards"),
            ("part-*.avro", "as shards"),
            ("gs://b/a,b-*.csv", ", or //"),
        ] {
            assert!(name.parse::<Target>().unwrap_err().contains(fix), "{name}");
        }
    }
}
