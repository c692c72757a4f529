//! Tests each sign-in provider, as the button on its page does.

use super::clock;
use super::finding::{Finding, Level, Subject, gather};
use crate::config::Config;
use crate::identity::{InspectedProvider, OpenError};
use crate::outside::dial::Cause;

pub(super) async fn check(config: &Config) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut providers = Vec::new();
    let stored = InspectedProvider::stored(config).await;
    for listed in [InspectedProvider::declared(config), stored] {
        match listed {
            Ok(listed) => providers.extend(listed),
            Err(OpenError::Provider(why)) => {
                let advice = "Correct that provider's settings.";
                findings.push(Subject::Provider.problem(why, advice));
            }
            // The check of the database reports that.
            Err(_) => {}
        }
    }
    let tested = gather(providers.iter().map(|it| check_one(config, it))).await;
    [findings, tested].concat()
}

async fn check_one(config: &Config, provider: &InspectedProvider) -> Vec<Finding> {
    let slug = &provider.slug;
    let compare_clocks = async {
        let time = provider.server_time(config).await?;
        let source = format!("the provider {slug:?}");
        Some(clock::compare(&source, time, Level::Problem))
    };
    let (tested, clocks) = tokio::join!(provider.test(config), compare_clocks);
    let finding = match tested {
        Ok(()) => Subject::Provider.ok(format!("The provider {slug:?} passes its test.")),
        Err(failure) => {
            let place = if provider.is_declared {
                "in the config file"
            } else {
                "on the admin pages"
            };
            Subject::Provider.problem(
                format!("{slug:?} fails its test. {failure} ({})", failure.detail),
                format!("{} Its settings are {place}.", advice(failure.cause)),
            )
        }
    };
    [finding].into_iter().chain(clocks).collect()
}

fn advice(cause: Cause) -> &'static str {
    match cause {
        Cause::Incomplete => "Fill in the missing field.",
        Cause::Address => "Add its network to sso_allowed_networks, or correct its address.",
        Cause::Dns | Cause::Nonsense => "Correct its address.",
        Cause::Unreachable | Cause::Slow => "Start it, or check its address and the firewall.",
        Cause::Tls => "Set oidc_tls_ca_cert or ldap_tls_ca_cert to its authority's certificate.",
        Cause::WrongIssuer => "Set oidc_issuer to what it calls itself.",
        Cause::UnlistedScope => "Correct oidc_scopes.",
        Cause::BadBind => "Correct ldap_bind_dn and ldap_bind_password.",
        Cause::Rejected => "Correct oidc_client_id and oidc_client_secret.",
        Cause::BadToken => "Give it a signing key, such as one for RS256.",
    }
}
