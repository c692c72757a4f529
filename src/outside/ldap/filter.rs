//! Search filters, and what is put into them.

use ldap3::ldap_escape;

pub(crate) fn is_filter(text: &str) -> bool {
    ldap3::parse_filter(fill(text, "a", "a")).is_ok()
}

/// In one pass, so that a name cannot bring a placeholder with it.
pub(super) fn fill(filter: &str, name: &str, dn: &str) -> String {
    filter
        .split("{username}")
        .map(|part| part.replace("{dn}", &ldap_escape(dn)))
        .collect::<Vec<_>>()
        .join(&ldap_escape(name))
}

/// What the user filter matches under any name, if it can be asked that.
pub(super) fn for_any_name(filter: &str) -> Option<String> {
    let any = filter.replace("{username}", "*").replace("{dn}", "");
    ldap3::parse_filter(&any).is_ok().then_some(any)
}

pub(super) fn escape_bytes(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("\\{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_stays_inside_its_filter() {
        let pieces = ["a", "2C", "\\", "*", ")", "(", "=", "{dn}", "ü", "\0"];
        let mut rng = fastrand::Rng::with_seed(11);
        for _ in 0..3000 {
            let name: String = (0..rng.usize(1..7))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            let filter = fill("(uid={username})", &name, "*");
            assert!(ldap3::parse_filter(&filter).is_ok(), "{filter}");
            assert_eq!(filter.matches(['(', ')', '*']).count(), 2, "{filter}");
        }
    }
}
