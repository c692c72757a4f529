//! Reads what renewal needs from an issued certificate: its life, and its identifier for ARI.

use instant_acme::CertificateIdentifier;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::model::Timestamp;
use crate::outside::tls::Der;

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const OCTET_STRING: u8 = 0x04;
const OBJECT_ID: u8 = 0x06;
const SEQUENCE: u8 = 0x30;
const KEY_IDENTIFIER: u8 = 0x80;
const VERSION: u8 = 0xA0;
const EXTENSIONS: u8 = 0xA3;
const AUTHORITY_KEY_IDENTIFIER: &[u8] = &[0x55, 0x1D, 0x23];

/// The start and the end of the first certificate in a PEM chain.
pub(crate) fn validity(chain: &str) -> Option<(Timestamp, Timestamp)> {
    let leaf = CertificateDer::from_pem_slice(chain.as_bytes()).ok()?;
    let mut validity = Der(Fields::parse(&leaf)?.validity);
    let start = timestamp(&validity.take_time()?)?;
    let end = timestamp(&validity.take_time()?)?;
    Some((start, end))
}

/// What RFC 9773 calls the first certificate in a PEM chain.
pub(super) fn identifier(chain: &str) -> Option<CertificateIdentifier<'static>> {
    let leaf = CertificateDer::from_pem_slice(chain.as_bytes()).ok()?;
    let fields = Fields::parse(&leaf)?;
    let authority = fields.authority_key_identifier()?;
    Some(CertificateIdentifier::new(
        authority.into(),
        fields.serial.into(),
    ))
}

struct Fields<'a> {
    serial: &'a [u8],
    validity: &'a [u8],
    extensions: &'a [u8],
}

impl<'a> Fields<'a> {
    fn parse(certificate: &'a [u8]) -> Option<Self> {
        let mut parts = Der(Der(certificate).take(SEQUENCE)?);
        let mut fields = Der(parts.take(SEQUENCE)?);
        fields.take(VERSION)?;
        let serial = fields.take(INTEGER)?;
        let _algorithm = fields.take(SEQUENCE)?;
        let _issuer = fields.take(SEQUENCE)?;
        let validity = fields.take(SEQUENCE)?;
        let _subject = fields.take(SEQUENCE)?;
        let _key = fields.take(SEQUENCE)?;
        Some(Self {
            serial,
            validity,
            extensions: fields.take(EXTENSIONS).unwrap_or_default(),
        })
    }

    fn authority_key_identifier(&self) -> Option<&'a [u8]> {
        let mut extensions = Der(Der(self.extensions).take(SEQUENCE)?);
        loop {
            let mut extension = Der(extensions.take(SEQUENCE)?);
            if extension.take(OBJECT_ID)? == AUTHORITY_KEY_IDENTIFIER {
                let _is_critical = extension.take(BOOLEAN);
                let value = Der(extension.take(OCTET_STRING)?).take(SEQUENCE)?;
                return Der(value).take(KEY_IDENTIFIER);
            }
        }
    }
}

/// From `YYYYMMDDHHMMSS`.
fn timestamp(digits: &str) -> Option<Timestamp> {
    let (date, time) = digits.split_at_checked(8)?;
    format!("{date}T{time}Z").parse().ok()
}

#[cfg(test)]
mod tests {
    use rcgen::{Certificate, CertificateParams, KeyIdMethod, KeyPair, date_time_ymd};

    use super::*;

    /// With the key identifier and the serial of the example in RFC 9773.
    fn example() -> Certificate {
        let key_id =
            b"\x69\x88\x5B\x6B\x87\x46\x40\x41\xE1\xB3\x7B\x84\x7B\xA0\xAE\x2C\xDE\x01\xC8\xD4";
        let mut params = CertificateParams::new(["example.test".to_owned()]).unwrap();
        params.serial_number = Some(0x8765_4321_u64.into());
        params.key_identifier_method = KeyIdMethod::PreSpecified(key_id.to_vec());
        params.use_authority_key_identifier_extension = true;
        params.not_before = date_time_ymd(2049, 12, 1);
        params.not_after = date_time_ymd(2050, 3, 1);
        params.self_signed(&KeyPair::generate().unwrap()).unwrap()
    }

    #[test]
    fn the_identifier_keeps_the_leading_zero_of_a_serial() {
        let found = identifier(&example().pem()).unwrap();
        assert_eq!(found.to_string(), "aYhba4dGQEHhs3uEe6CuLN4ByNQ.AIdlQyE");
    }

    #[test]
    fn both_forms_of_time_are_read() {
        let (start, end) = validity(&example().pem()).unwrap();
        assert_eq!(start.to_string(), "2049-12-01T00:00:00.000Z");
        assert_eq!(end.to_string(), "2050-03-01T00:00:00.000Z");
    }

    #[test]
    fn a_damaged_certificate_causes_no_panic_and_a_cut_one_is_refused() {
        let whole = example().der().to_vec();
        let mut rng = fastrand::Rng::with_seed(9);
        for _ in 0..5000 {
            assert!(Fields::parse(&whole[..rng.usize(..whole.len())]).is_none());
            let mut damaged = whole.clone();
            damaged[rng.usize(..whole.len())] = rng.u8(..);
            if let Some(fields) = Fields::parse(&damaged) {
                fields.authority_key_identifier();
            }
        }
    }
}
