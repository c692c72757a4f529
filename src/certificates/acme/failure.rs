//! Why an order failed, in words that say what to change.

use instant_acme::{ChallengeType, Error, Problem};

use crate::certificates::vault;
use crate::outside::acme::TransportError;
use crate::store;

const MOST_QUOTED_CHARS: usize = 500;

#[derive(Debug, thiserror::Error)]
pub(super) enum OrderError {
    #[error("{}", describe(.0))]
    Acme(#[from] Error),
    /// The authority looked for the answer, and did not find it.
    #[error("{}", describe_validation(.0, .1))]
    Validation(ChallengeType, Box<Problem>),
    #[error("The store failed during the order: {0}")]
    Store(#[from] store::Error),
    #[error("The ACME account cannot be read or saved: {0}")]
    Vault(#[from] vault::Error),
    #[error("No key could be made for the certificate: {0}")]
    Key(#[from] rcgen::Error),
    #[error("{0}")]
    Other(String),
}

/// The last part of the problem's type, such as `rateLimited`.
pub(super) fn kind(problem: &Problem) -> &str {
    let urn = problem.r#type.as_deref().unwrap_or_default();
    urn.rsplit(':').next().unwrap_or_default()
}

fn describe(error: &Error) -> String {
    match error {
        Error::Api(problem) => {
            let advice = advice(problem).unwrap_or("Doorward will try again.");
            format!("The authority refused: {}. {advice}", quote(problem))
        }
        Error::Other(cause) if cause.is::<TransportError>() => cause.to_string(),
        Error::Timeout(_) => "The authority did not finish the order in time.".into(),
        other => format!(
            "The authority's answer cannot be understood ({}). Check that acme.directory is the \
             address of an ACME directory.",
            one_line(&other.to_string())
        ),
    }
}

fn describe_validation(challenge: &ChallengeType, problem: &Problem) -> String {
    let (label, usual_advice) = match challenge {
        ChallengeType::Dns01 => (
            "DNS-01",
            "Check that the TXT record is added to the zone that the public sees.",
        ),
        ChallengeType::Http01 => (
            "HTTP-01",
            "Check that the name's A and AAAA records lead here, and that port 80 reaches \
             tls.redirect_from. Or open port 443 for TLS-ALPN-01, which is tried in turn.",
        ),
        _ => (
            "TLS-ALPN-01",
            "Check that the name's A and AAAA records lead here, and that port 443 reaches \
             Doorward with nothing in between that ends TLS. Or open port 80 to \
             tls.redirect_from, or use DNS-01.",
        ),
    };
    let advice = advice(problem).unwrap_or(usual_advice);
    format!("{label} failed: {}. {advice}", quote(problem))
}

fn advice(problem: &Problem) -> Option<&'static str> {
    Some(match kind(problem) {
        "rateLimited" => "This is one of its rate limits; Doorward waits as long as it asks.",
        "caa" => "Allow this authority in the domain's CAA records.",
        "rejectedIdentifier" | "unsupportedIdentifier" => {
            "It does not issue for this name. Use a public name, tls.local_ca or a certificate file."
        }
        "invalidContact" | "unsupportedContact" => "Correct acme.email.",
        "externalAccountRequired" => {
            "Set acme.eab_key_id and acme.eab_hmac_key to the values that the authority gave you."
        }
        "userActionRequired" => "Do what the authority asks; Doorward will then try again.",
        _ => return None,
    })
}

fn quote(problem: &Problem) -> String {
    let parts = problem.subproblems.iter().map(|part| &part.detail);
    let details = [&problem.detail].into_iter().chain(parts).flatten();
    let details: Vec<&str> = details.map(String::as_str).collect();
    let kind = one_line(kind(problem));
    format!("{} ({kind})", one_line(&details.join("; ")))
}

/// The authority's words end up in the log.
fn one_line(text: &str) -> String {
    let printable = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    printable.take(MOST_QUOTED_CHARS).collect()
}
