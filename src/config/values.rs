//! Parsers and checks for the text of one setting. Each error says how to write the value.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use ipnet::IpNet;

pub(super) fn any_text(text: &str) -> Result<String, String> {
    Ok(text.to_owned())
}

pub(super) fn not_empty(text: &str) -> Result<(), String> {
    if text.is_empty() {
        Err("it is empty; give it a value or leave the setting out".into())
    } else {
        Ok(())
    }
}

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

pub(crate) fn number<T: FromStr + PartialOrd + Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    match text.trim().parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(format!(
            "expected a whole number from {} to {}",
            range.start(),
            range.end()
        )),
    }
}

pub(crate) fn long_enough_key(key: &str) -> Result<(), String> {
    match key.chars().count() {
        32.. => Ok(()),
        length => Err(format!(
            "it has {length} characters and needs 32; make one with `openssl rand -hex 32`"
        )),
    }
}

pub(super) fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let spelt_out = match text.rsplit_once(':') {
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        Some(("", port)) => format!("0.0.0.0:{port}"),
        _ => text.to_owned(),
    };
    spelt_out.parse().map_err(|_| {
        format!("{text:?} is not an address and port like 127.0.0.1:8000 or 0.0.0.0:8000")
    })
}

/// A single address counts as a network of one.
pub(super) fn network(text: &str) -> Result<IpNet, String> {
    if let Ok(network) = text.parse() {
        return Ok(network);
    }
    match text.parse::<IpAddr>() {
        Ok(address) => Ok(address.to_canonical().into()),
        Err(_) => Err(format!(
            "{text:?} is not an address or a network like 10.0.0.0/8"
        )),
    }
}
