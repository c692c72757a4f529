//! Changes a record by a dynamic update (RFC 2136) that is signed with TSIG (RFC 8945).

use std::net::SocketAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hickory_proto::op::{Message, ResponseCode, update_message};
use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::rdata::tsig::{TsigAlgorithm, TsigError};
use hickory_proto::rr::{Name, RData, Record, RecordSet, TSigner};

use super::lookup::Lookup;
use super::transport::over_tcp;
use super::{Change, parse_name};
use crate::config::Rfc2136;
use crate::model::Clock;

const TTL_SECONDS: u32 = 60;
/// How far the two clocks may differ.
const FUDGE_SECONDS: u16 = 300;

pub(super) struct Updater<'a> {
    pub settings: &'a Rfc2136,
    pub addresses: &'a [SocketAddr],
    pub lookup: &'a Lookup,
    pub clock: &'a dyn Clock,
}

impl Updater<'_> {
    pub async fn apply(&self, change: Change, name: &Name, value: &str) -> Result<(), String> {
        let name = self.lookup.follow_aliases(name).await;
        let zone = self.zone_of(&name).await?;
        let text = TXT::try_from(value.to_owned()).map_err(|error| error.to_string())?;
        let text = RData::TXT(text);
        let records = RecordSet::from(Record::from_rdata(name.clone(), TTL_SECONDS, text));
        let update = match change {
            Change::Add => update_message::append(records, zone, false, false),
            Change::Remove => update_message::delete_by_rdata(records, zone, false),
        };
        self.send(update).await.map_err(|why| {
            let server = &self.settings.server;
            format!("The TXT record at {name} could not be changed on {server}: {why}")
        })
    }

    async fn zone_of(&self, name: &Name) -> Result<Name, String> {
        let Some(zone) = &self.settings.zone else {
            let found = self.lookup.zone_of(name).await;
            return found.ok_or_else(|| {
                format!(
                    "The name server {} did not say which zone holds {name}. Check `server` in \
                     [acme.rfc2136], or set `zone` there.",
                    self.settings.server
                )
            });
        };
        let zone = parse_name(zone)?;
        if !zone.zone_of(name) {
            return Err(format!(
                "{name} is not in the zone {zone}. Change or remove `zone` in [acme.rfc2136]."
            ));
        }
        Ok(zone)
    }

    async fn send(&self, mut update: Message) -> Result<(), String> {
        let now = u64::try_from(self.clock.now().seconds()).unwrap_or_default();
        let signed = update.finalize(&self.signer()?, now);
        let verifier = signed.map_err(|error| error.to_string())?;
        let bytes = update.to_vec().map_err(|error| error.to_string())?;
        let answer = self.exchange(&bytes).await?;
        let reply = Message::from_vec(&answer).map_err(|_| "its answer is not DNS.")?;
        if reply.metadata.response_code != ResponseCode::NoError {
            return Err(explain_refusal(&reply));
        }
        if verifier.is_none_or(|mut it| it.verify(&answer).is_err()) {
            return Err("its answer is not signed with the key. Check `server`.".to_owned());
        }
        Ok(())
    }

    async fn exchange(&self, update: &[u8]) -> Result<Vec<u8>, String> {
        let mut why = "its name has no address.".to_owned();
        for address in self.addresses {
            match over_tcp(*address, update).await {
                Ok(answer) => return Ok(answer),
                Err(error) => why = format!("it cannot be reached over TCP ({error})."),
            }
        }
        Err(why)
    }

    fn signer(&self) -> Result<TSigner, String> {
        let algorithm = match self.settings.algorithm.as_str() {
            "hmac-sha256" => TsigAlgorithm::HmacSha256,
            "hmac-sha384" => TsigAlgorithm::HmacSha384,
            "hmac-sha512" => TsigAlgorithm::HmacSha512,
            other => return Err(format!("the algorithm {other} is not supported.")),
        };
        let key = STANDARD.decode(self.settings.secret.expose());
        let key = key.map_err(|_| "`secret` is not base64.")?;
        let key_name = parse_name(&self.settings.key_name)?;
        TSigner::new(key, algorithm, key_name, FUDGE_SECONDS).map_err(|error| error.to_string())
    }
}

pub(super) async fn addresses(settings: &Rfc2136) -> Result<Vec<SocketAddr>, String> {
    let server = settings.server.as_str();
    match tokio::net::lookup_host(server).await {
        Ok(found) => Ok(found.collect()),
        Err(error) => Err(format!(
            "The name server {server} cannot be found ({error}). Check `server` in [acme.rfc2136]."
        )),
    }
}

fn explain_refusal(reply: &Message) -> String {
    let code = reply.metadata.response_code;
    let advice = match reply.signature().and_then(|it| it.data.error.as_ref()) {
        Some(TsigError::BadSig) => "Check `secret` in [acme.rfc2136].",
        Some(TsigError::BadKey) => {
            "Check `key_name` and `algorithm` in [acme.rfc2136], and that the key may update \
             the zone."
        }
        Some(TsigError::BadTime) => "Its clock and this machine's are over five minutes apart.",
        _ => "Check that it is the zone's primary server, and lets the key change TXT records.",
    };
    format!("it refused the update ({code}). {advice}")
}
