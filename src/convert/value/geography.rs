//! GEOGRAPHY. The notation is checked here; whether the shape is sound, only BigQuery can say.

use serde::Deserialize;

use super::ValueError;

const FORM: ValueError = ValueError("write it as WKT, GeoJSON or WKB in hexadecimal");
const SHAPES: [&str; 7] =
    ["Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon", "GeometryCollection"];

pub fn check(text: &[u8]) -> Result<(), ValueError> {
    match text {
        [b'{', ..] => check_geojson(text),
        // WKB starts with its byte order, and its type takes four more bytes.
        [b'0', b'0' | b'1', rest @ ..]
            if rest.len() >= 16 && rest.len().is_multiple_of(2) && rest.iter().all(u8::is_ascii_hexdigit) =>
        {
            Ok(())
        }
        _ => check_wkt(str::from_utf8(text).map_err(|_| FORM)?),
    }
}

pub fn is_shape(word: &str) -> bool {
    SHAPES.iter().any(|shape| shape.eq_ignore_ascii_case(word))
}

fn check_geojson(text: &[u8]) -> Result<(), ValueError> {
    #[derive(Deserialize)]
    struct Geometry<'a> {
        r#type: &'a str,
    }
    match serde_json::from_slice::<Geometry<'_>>(text) {
        Ok(geometry) if is_shape(geometry.r#type) => Ok(()),
        _ => Err(ValueError("GeoJSON must be a geometry, such as a Point; a Feature is not one")),
    }
}

fn check_wkt(text: &str) -> Result<(), ValueError> {
    let first_word = text.split(|character: char| !character.is_ascii_alphabetic()).next();
    if !first_word.is_some_and(is_shape) || first_word == Some(text) {
        return Err(FORM);
    }
    let mut depth = 0_usize;
    for part in text.split_inclusive(['(', ')', ',']) {
        let mut words = part.trim_end_matches(['(', ')', ',']).split_ascii_whitespace();
        match (words.next(), words.next(), words.next()) {
            (None, ..) => {}
            (Some(shape), None, _) if is_shape(shape) && part.ends_with('(') => {}
            (Some(shape), Some(empty), None) if is_shape(shape) && empty.eq_ignore_ascii_case("empty") => {}
            (Some(longitude), Some(latitude), None) if depth > 0 => {
                let number =
                    |text: &str| text.parse::<f64>().ok().filter(|number| number.is_finite()).ok_or(FORM);
                number(longitude)?;
                if number(latitude)?.abs() > 90.0 {
                    return Err(ValueError("a latitude is beyond 90 degrees; the longitude comes first"));
                }
            }
            _ => return Err(FORM),
        }
        depth = (depth + usize::from(part.ends_with('(')))
            .checked_sub(usize::from(part.ends_with(')')))
            .ok_or(FORM)?;
    }
    if depth == 0 { Ok(()) } else { Err(FORM) }
}
