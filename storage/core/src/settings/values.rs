//! Values as people type them. Flags use these parsers too.

use std::ops::RangeInclusive;
use std::time::Duration;

/// Keeps every sum of a time and a setting far from overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Any text but the empty one.
pub fn text(text: &str) -> Result<String, String> {
    if text.is_empty() { Err("must not be empty".to_owned()) } else { Ok(text.to_owned()) }
}

/// `true`, `off`, `yes` and the like.
pub fn switch(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("`{text}` is not true or false")),
    }
}

/// A whole number that is at least `least`.
pub fn count(least: usize) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| match text.parse::<u32>() {
        Ok(number) if number as usize >= least => Ok(number as usize),
        _ => Err(format!("`{text}` is not a whole number from {least} to {}", u32::MAX)),
    }
}

/// `90s`, `2 minutes`, `1h 30m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    // To the parser `M` is a month; a person who types `5M` most likely means minutes. Neither is guessed.
    if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        return Err(format!("`{text}` is ambiguous; write `m` or `minutes`, or `months`"));
    }
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("`{text}` is longer than 100 years")),
        Err(_) => Err(format!("`{text}` is not a duration with a unit, such as \"90s\" or \"2 minutes\"")),
    }
}

/// As [`duration`], but not zero.
pub fn nonzero_duration(text: &str) -> Result<Duration, String> {
    duration(text)
        .and_then(|duration| if duration.is_zero() { Err("must be longer than zero".to_owned()) } else { Ok(duration) })
}

/// `512MiB`, `1.5 GB` or a whole number of bytes; at least `least`.
pub fn size(least: u64) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| match text.parse::<bytesize::ByteSize>() {
        Ok(size) if size.0 >= least && size.0 < 1 << 62 => Ok(size.0),
        Ok(size) if size.0 < least => {
            Err(format!("`{text}` is less than the least allowed, {}", bytesize::ByteSize(least)))
        }
        _ => Err(format!("`{text}` is not a size, such as \"512MiB\" or \"1.5 GB\"")),
    }
}

/// `50MiB/s`, in bytes per second; the `/s` is optional.
pub fn rate(text: &str) -> Result<u64, String> {
    size(1024)(text.to_lowercase().trim_end_matches("/s").trim_end_matches("/sec").trim_end())
}

/// A number in `range`.
pub fn number(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        text.parse()
            .ok()
            .filter(|number| range.contains(number))
            .ok_or_else(|| format!("`{text}` is not a number from {} to {}", range.start(), range.end()))
    }
}

/// What `parse` takes, or `off` for none.
pub fn or_off<T>(parse: impl Fn(&str) -> Result<T, String>) -> impl Fn(&str) -> Result<Option<T>, String> {
    move |text| {
        if text.eq_ignore_ascii_case("off") {
            Ok(None)
        } else {
            parse(text).map(Some).map_err(|cause| cause + ", or \"off\"")
        }
    }
}
