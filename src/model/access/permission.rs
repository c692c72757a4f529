//! What each role may do. A permission is `resource:action` or `module.action`.

use std::sync::LazyLock;

use crate::model::Role;

// Lists separated by whitespace, in which `a:{b,c}` stands for `a:b` and `a:c`.
const VIEWER: &str = "
    {site,controller,network,firewall,hypervisor,firmware,device}:read
    {audit,alert,event,analytics,config,vpn}:read
    events:subscribe tasks:view
    {cameras,firewall,gateway,voip,access,hypervisor,network,storage,backup}.view cameras.playback
    firewall.view_logs voip.view_calls access.view_events";

const OPERATOR_EXTRA: &str = "
    device:{update,reboot} agent:read discovery:run cameras.{ptz,access}
    gateway.{diagnostics,drift} access.door_control collector.{flows,logs}.read ai.chat
    automation.rules.read";

const SITE_ADMIN: &str = "
    {controller,network,firewall,hypervisor,device}:*
    {site,firmware,user,audit,settings,event,analytics}:read agent:{read,create,write}
    alert:{read,create,update} config:{read,write,push} vpn:{read,write} device:reboot
    discovery:run events:subscribe tasks:view {cameras,access,hypervisor,network}.*
    firewall.{view,view_logs,manage_rules,manage_nat,manage_ids,manage_vpn}
    gateway.{view,manage_vlans,manage_dhcp,manage_dns,manage_topology,diagnostics,drift}
    voip.{view,view_calls,manage_phones} storage.{view,write} backup.view ai.chat
    collector.{flows,logs}.read network.{vlan,wifi}.manage automation.rules.read";

const ORG_ADMIN: &str = "
    {site,controller,network,firewall,hypervisor,device,agent,alert}:*
    {firmware,role,audit,settings}:read user:{read,create,update}
    {event,analytics,config,vpn}:{read,write} config:push device:reboot discovery:{run,write}
    events:{replay,subscribe} tasks:{view,manage}
    {cameras,firewall,gateway,voip,access,hypervisor,network,storage,backup,ai,automation}.*
    collector.config collector.{flows,logs}.read network.{vlan,wifi}.manage automation.rules.read";

/// In the order of [`Role`].
static HELD: LazyLock<[Vec<String>; 5]> = LazyLock::new(|| {
    let operator = format!("{VIEWER} {OPERATOR_EXTRA}");
    [VIEWER, &operator, SITE_ADMIN, ORG_ADMIN, "*"]
        .map(|list| list.split_whitespace().flat_map(expand).collect())
});

impl Role {
    /// With wildcards as they are.
    pub fn permissions(self) -> &'static [String] {
        &HELD[self as usize]
    }

    /// `x:*` covers `x:y`, and `x.*` covers `x.y`. Only `*` covers a name of three parts.
    pub fn holds(self, permission: &str) -> bool {
        self.permissions()
            .iter()
            .any(|held| covers(held, permission))
    }
}

/// What a request does to an app.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
}

/// The scope that opens an app wherever no rule names a permission.
pub(crate) fn app_scope(app: &str, access: Access) -> String {
    match access {
        Access::Read => format!("app.{app}:read"),
        Access::Write => format!("app.{app}:write"),
    }
}

/// The app that such a scope names.
pub(crate) fn app_of_scope(scope: &str) -> Option<&str> {
    let (app, action) = scope.strip_prefix("app.")?.split_once(':')?;
    matches!(action, "read" | "write").then_some(app)
}

fn covers(held: &str, permission: &str) -> bool {
    match held.strip_suffix('*') {
        Some("") => true,
        Some(start) => permission
            .strip_prefix(start)
            .is_some_and(|rest| !rest.contains([':', '.'])),
        None => held == permission,
    }
}

/// Expands braces, as a shell does.
fn expand(pattern: &str) -> Vec<String> {
    if let Some((start, rest)) = pattern.split_once('{')
        && let Some((choices, end)) = rest.split_once('}')
    {
        return choices
            .split(',')
            .flat_map(|choice| expand(&format!("{start}{choice}{end}")))
            .collect();
    }
    vec![pattern.to_owned()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_two_parts_and_its_own_separator() {
        for (permission, held) in [
            ("device:x", true),
            ("cameras.x", true),
            ("vpn:write", true),
            ("cameras:x", false),
            ("cameras.x.y", false),
        ] {
            assert_eq!(Role::OrgAdmin.holds(permission), held, "{permission}");
            assert!(Role::SuperAdmin.holds(permission) && !Role::Viewer.holds(permission));
        }
    }
}
