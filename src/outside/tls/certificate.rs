//! Reads what webpki does not: a certificate's common name, and certificates of version 1.

use std::net::IpAddr;

use rustls::CertificateError;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{ServerName, TrustAnchor, UnixTime};

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OBJECT_ID: u8 = 0x06;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const COMMON_NAME: &[u8] = &[0x55, 0x04, 0x03];

/// What `openssl x509 -req` has long made when it is given no extensions.
pub(super) struct Version1<'a> {
    signed: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
    issuer: &'a [u8],
    /// As `YYYYMMDDHHMMSS`, which sorts like the time itself.
    not_before: String,
    not_after: String,
}

impl<'a> Version1<'a> {
    /// `None` for any other version.
    pub fn parse(certificate: &'a [u8]) -> Option<Self> {
        let mut parts = Der(Der(certificate).take(SEQUENCE)?);
        let from_signed = parts.0;
        let mut fields = Der(parts.take(SEQUENCE)?);
        let signed = &from_signed[..from_signed.len() - parts.0.len()];
        // Later versions have their number before the serial.
        fields.take(INTEGER)?;
        let algorithm = fields.take(SEQUENCE)?;
        let issuer = fields.take(SEQUENCE)?;
        let mut validity = Der(fields.take(SEQUENCE)?);
        let _subject = fields.take(SEQUENCE)?;
        let _key = fields.take(SEQUENCE)?;
        if !fields.0.is_empty() || parts.take(SEQUENCE)? != algorithm {
            return None;
        }
        Some(Self {
            signed,
            algorithm,
            signature: parts.take(BIT_STRING)?.strip_prefix(&[0])?,
            issuer,
            not_before: validity.take_time()?,
            not_after: validity.take_time()?,
        })
    }

    /// One of the authorities must have signed it directly.
    pub fn verify(
        &self,
        authorities: &[TrustAnchor<'_>],
        supported: &WebPkiSupportedAlgorithms,
        now: UnixTime,
    ) -> Result<(), CertificateError> {
        let mut authorities = authorities.iter();
        if !authorities.any(|authority| self.is_signed_by(authority, supported)) {
            return Err(CertificateError::UnknownIssuer);
        }
        let now = jiff::Timestamp::from_second(now.as_secs() as i64);
        let now = now.map_err(|_| CertificateError::Expired)?;
        let now = now.strftime("%Y%m%d%H%M%S").to_string();
        if now < self.not_before {
            return Err(CertificateError::NotValidYet);
        }
        if now > self.not_after {
            return Err(CertificateError::Expired);
        }
        Ok(())
    }

    fn is_signed_by(
        &self,
        authority: &TrustAnchor<'_>,
        supported: &WebPkiSupportedAlgorithms,
    ) -> bool {
        if authority.subject.as_ref() != self.issuer {
            return false;
        }
        let key = webpki::spki_for_anchor(authority);
        let Ok(key) = webpki::RawPublicKeyEntity::try_from(&key) else {
            return false;
        };
        supported
            .all
            .iter()
            .filter(|algorithm| algorithm.signature_alg_id().as_ref() == self.algorithm)
            .any(|algorithm| {
                key.verify_signature(*algorithm, self.signed, self.signature)
                    .is_ok()
            })
    }
}

/// The last one in the subject, which is the most specific.
pub(super) fn common_name(subject: &[u8]) -> Option<&str> {
    let mut parts = Der(subject);
    let mut found = None;
    while !parts.0.is_empty() {
        let mut attributes = Der(parts.take(SET)?);
        while !attributes.0.is_empty() {
            let mut attribute = Der(attributes.take(SEQUENCE)?);
            if attribute.take(OBJECT_ID)? == COMMON_NAME {
                let kind_of_string = *attribute.0.first()?;
                found = Some(attribute.take(kind_of_string)?);
            }
        }
    }
    str::from_utf8(found?).ok()
}

/// A leading `*` stands for one label.
pub(super) fn is_name_of(common_name: &str, server: &ServerName<'_>) -> bool {
    let host = match server {
        ServerName::DnsName(host) => host.as_ref().trim_end_matches('.'),
        ServerName::IpAddress(address) => return common_name.parse() == Ok(IpAddr::from(*address)),
        _ => return false,
    };
    match (common_name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, parent))) => {
            domain.contains('.') && domain.eq_ignore_ascii_case(parent)
        }
        _ => common_name.eq_ignore_ascii_case(host),
    }
}

/// The values that are left to read.
pub(crate) struct Der<'a>(pub &'a [u8]);

impl<'a> Der<'a> {
    /// The content of the next value, if it has that tag.
    pub fn take(&mut self, tag: u8) -> Option<&'a [u8]> {
        let (length, rest) = match self.0.strip_prefix(&[tag])? {
            [length @ 0..=0x7F, rest @ ..] | [0x81, length, rest @ ..] => {
                (u16::from(*length), rest)
            }
            [0x82, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]), rest),
            _ => return None,
        };
        let (content, rest) = rest.split_at_checked(length.into())?;
        self.0 = rest;
        Some(content)
    }

    /// As `YYYYMMDDHHMMSS`.
    pub fn take_time(&mut self) -> Option<String> {
        let (century, time) = match self.take(UTC_TIME) {
            Some(time @ [b'0'..=b'4', ..]) => ("20", time),
            Some(time) => ("19", time),
            None => ("", self.take(GENERALIZED_TIME)?),
        };
        let time = str::from_utf8(time).ok()?.strip_suffix('Z')?;
        let time = format!("{century}{time}");
        let is_whole = time.len() == 14 && time.bytes().all(|byte| byte.is_ascii_digit());
        is_whole.then_some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_common_name_covers_its_own_host_and_no_other() {
        for (common_name, host, expected) in [
            ("DC.corp.test", "dc.corp.test.", true),
            ("dc.corp.test", "dc.corp.test.example", false),
            ("*.corp.test", "dc.corp.test", true),
            ("*.corp.test", "a.dc.corp.test", false),
            ("*.test", "corp.test", false),
            ("*.0.0.1", "127.0.0.1", false),
            ("0:0::1", "::1", true),
        ] {
            let server = ServerName::try_from(host).unwrap();
            assert_eq!(is_name_of(common_name, &server), expected, "{host}");
        }
    }

    #[test]
    fn a_damaged_subject_gives_no_name_or_a_part_of_itself() {
        let subject = b"\x31\x0b\x30\x09\x06\x03\x55\x04\x03\x0c\x02dc";
        assert_eq!(common_name(subject), Some("dc"));
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..5000 {
            let mut damaged = subject[..rng.usize(1..=subject.len())].to_vec();
            let at = rng.usize(..damaged.len());
            damaged[at] = rng.u8(..);
            let name = common_name(&damaged).unwrap_or_default();
            assert!(damaged.ends_with(name.as_bytes()) || name.len() < 2);
            assert!(Version1::parse(&damaged).is_none());
        }
    }
}
