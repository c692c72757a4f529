//! One order for one name: the proof of control, the signing request and the download.

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationHandle, AuthorizationStatus, CertificateIdentifier, ChallengeType, Error,
    Identifier, KeyAuthorization, NewOrder, Order, OrderStatus, Problem, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};

use super::answers;
use super::failure::{OrderError, kind};
use crate::certificates::dns::Dns01;
use crate::model::Secret;
use crate::store::Store;

const POLLING: RetryPolicy = RetryPolicy::new()
    .backoff(1.5)
    .timeout(Duration::from_secs(120));

/// A certificate with its authorities, and its new key, both in PEM.
pub(crate) struct Issued {
    pub chain: String,
    pub key: Secret,
}

pub(super) struct Attempt<'a> {
    pub store: &'a Store,
    pub dns: Option<&'a Dns01>,
    pub name: &'a str,
    pub replaces: Option<CertificateIdentifier<'static>>,
}

impl Attempt<'_> {
    /// Uses the first of `challenges` that the authority offers.
    pub async fn run(
        &self,
        account: &Account,
        challenges: &[ChallengeType],
    ) -> Result<Issued, OrderError> {
        let mut order = self.place(account).await?;
        if order.state().status == OrderStatus::Pending {
            self.authorize(&mut order, challenges).await?;
        }
        self.finalize(&mut order).await
    }

    async fn place(&self, account: &Account) -> Result<Order, Error> {
        let identifiers = [match self.name.parse() {
            Ok(address) => Identifier::Ip(address),
            Err(_) => Identifier::Dns(self.name.to_owned()),
        }];
        if let Some(old) = self.replaces.clone() {
            let renewal = NewOrder::new(&identifiers).replaces(old);
            match account.new_order(&renewal).await {
                Ok(order) => return Ok(order),
                Err(error) if asks_for_patience(&error) => return Err(error),
                // There is no ARI, or the old certificate is replaced already or another account's.
                Err(_) => {}
            }
        }
        account.new_order(&NewOrder::new(&identifiers)).await
    }

    async fn authorize(
        &self,
        order: &mut Order,
        challenges: &[ChallengeType],
    ) -> Result<(), OrderError> {
        let Some((challenge, answer)) = choose(order, challenges).await? else {
            order.poll_ready(&POLLING).await?;
            return Ok(());
        };
        match self.dns {
            Some(dns) => self.answer_in_dns(dns, order, &answer.dns_value()).await,
            None => {
                answers::publish(self.store, self.name, answer.as_str()).await?;
                let validated = validate(order, challenge).await;
                if let Err(error) = answers::withdraw(self.store, self.name).await {
                    tracing::warn!("cannot remove the challenge for {}: {error}", self.name);
                }
                validated
            }
        }
    }

    async fn answer_in_dns(
        &self,
        dns: &Dns01,
        order: &mut Order,
        value: &str,
    ) -> Result<(), OrderError> {
        let record = format!("_acme-challenge.{}", self.name.trim_start_matches("*."));
        let validation = async {
            dns.add(&record, value).await.map_err(OrderError::Other)?;
            dns.wait(&record, value).await.map_err(OrderError::Other)?;
            validate(order, ChallengeType::Dns01).await
        };
        let validated = validation.await;
        if let Err(why) = dns.remove(&record, value).await {
            tracing::warn!("cannot remove the TXT record at {record}: {why}");
        }
        validated
    }

    async fn finalize(&self, order: &mut Order) -> Result<Issued, OrderError> {
        let key = KeyPair::generate()?;
        let mut params = CertificateParams::new([self.name.to_owned()])?;
        params.distinguished_name = DistinguishedName::new();
        let request = params.serialize_request(&key)?;
        order.finalize_csr(request.der()).await?;
        let chain = order.poll_certificate(&POLLING).await?;
        Ok(Issued {
            chain,
            key: key.serialize_pem().into(),
        })
    }
}

fn asks_for_patience(error: &Error) -> bool {
    match error {
        Error::Api(problem) => kind(problem) == "rateLimited" || problem.status == Some(503),
        _ => false,
    }
}

/// The challenge to answer, and its answer. `None` if the name needs no new proof.
async fn choose(
    order: &mut Order,
    wanted: &[ChallengeType],
) -> Result<Option<(ChallengeType, KeyAuthorization)>, OrderError> {
    let mut authorizations = order.authorizations();
    let mut authorization = required(authorizations.next().await)?;
    if authorization.status == AuthorizationStatus::Valid {
        return Ok(None);
    }
    let offered = &authorization.challenges;
    let chosen = wanted
        .iter()
        .find(|wanted| offered.iter().any(|it| it.r#type == **wanted))
        .ok_or_else(not_offered)?;
    let challenge = authorization.challenge(chosen.clone());
    let answer = challenge.ok_or_else(not_offered)?.key_authorization();
    Ok(Some((chosen.clone(), answer)))
}

/// Has the authority look for the answer, and waits for its verdict.
async fn validate(order: &mut Order, challenge: ChallengeType) -> Result<(), OrderError> {
    let mut authorizations = order.authorizations();
    let mut authorization = required(authorizations.next().await)?;
    let handle = authorization.challenge(challenge.clone());
    let mut handle = handle.ok_or_else(not_offered)?;
    let verdict = match handle.set_ready().await {
        Ok(()) => order.poll_ready(&POLLING).await,
        Err(error) => Err(error),
    };
    let error = match verdict {
        Ok(OrderStatus::Ready) => return Ok(()),
        Ok(_) => OrderError::Other("The authority refused the proof, and gave no reason.".into()),
        Err(Error::Api(problem)) if kind(&problem) != "rateLimited" => {
            OrderError::Validation(challenge.clone(), Box::new(problem))
        }
        Err(error) => return Err(error.into()),
    };
    match challenge_problem(order).await {
        Some(problem) => Err(OrderError::Validation(challenge, Box::new(problem))),
        None => Err(error),
    }
}

/// The challenge says more about a failure than its order does.
async fn challenge_problem(order: &mut Order) -> Option<Problem> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    let state = authorization.refresh().await.ok()?;
    state.challenges.iter().find_map(|it| it.error.clone())
}

fn required(
    next: Option<Result<AuthorizationHandle<'_>, Error>>,
) -> Result<AuthorizationHandle<'_>, Error> {
    next.unwrap_or(Err(Error::Str("the order has no authorization")))
}

fn not_offered() -> OrderError {
    let why = "The authority offers no challenge that these settings can answer. With \
               acme.dns_command or [acme.rfc2136], Doorward uses DNS-01 alone; without them, \
               TLS-ALPN-01 and HTTP-01.";
    OrderError::Other(why.into())
}
