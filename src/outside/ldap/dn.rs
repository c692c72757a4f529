//! Distinguished names, compared as a directory compares them.

use crate::model::unhex;

/// One `name=value` of a DN, without its escapes.
struct Part {
    name: String,
    value: String,
}

/// Whether `written`, which is a group's name or its whole DN, means the group at `dn`.
pub(crate) fn is_group(dn: &str, written: &str) -> bool {
    fold(&first_value(dn)) == fold(written) || key(dn) == key(written)
}

/// `R\2CD` and `R\,D` of `cn=R\,D,ou=groups` are both `R,D`. Text that is no DN stays as it is.
pub(super) fn first_value(dn: &str) -> String {
    let first = parts(dn).into_iter().next();
    first.map(|part| part.value).unwrap_or_default()
}

/// Equal for all spellings of one DN.
pub(super) fn key(dn: &str) -> Vec<[String; 2]> {
    let parts = parts(dn).into_iter();
    parts
        .map(|part| [fold(&part.name), fold(&part.value)])
        .collect()
}

/// The values of the `dc` parts at the end.
pub(super) fn domain_labels(dn: &str) -> Vec<String> {
    let from_the_end = parts(dn).into_iter().rev();
    let mut labels: Vec<_> = from_the_end
        .take_while(|part| fold(&part.name) == "dc")
        .map(|part| part.value)
        .collect();
    labels.reverse();
    labels
}

/// The DN of the domain that holds the entry.
pub(super) fn domain(dn: &str) -> String {
    let labels = domain_labels(dn).into_iter();
    let parts: Vec<_> = labels
        .map(|label| format!("DC={}", ldap3::dn_escape(label)))
        .collect();
    parts.join(",")
}

/// Case does not count, nor do spaces at the ends or in a row.
fn fold(text: &str) -> String {
    let words: Vec<_> = text.split_whitespace().collect();
    words.join(" ").to_lowercase()
}

fn parts(dn: &str) -> Vec<Part> {
    let mut parts = Vec::new();
    let mut rest = dn;
    while !rest.is_empty() {
        let Some((name, after_name)) = rest.split_once('=') else {
            parts.push(Part {
                name: String::new(),
                value: rest.to_owned(),
            });
            break;
        };
        rest = after_name;
        parts.push(Part {
            name: name.to_owned(),
            value: take_value(&mut rest),
        });
    }
    parts
}

/// Reads up to the next separator, and past it.
fn take_value(text: &mut &str) -> String {
    let mut rest = text.as_bytes();
    let mut value = Vec::new();
    loop {
        let (byte, length) = match rest {
            [] => break,
            [b',' | b'+', after @ ..] => {
                rest = after;
                break;
            }
            [b'\\', high, low, ..]
                if let Some(bytes) = unhex(&String::from_utf8_lossy(&[*high, *low])) =>
            {
                (bytes[0], 3)
            }
            [b'\\', byte, ..] => (*byte, 2),
            [byte, ..] => (*byte, 1),
        };
        value.push(byte);
        rest = &rest[length..];
    }
    *text = &text[text.len() - rest.len()..];
    String::from_utf8_lossy(&value).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_a_dn() {
        let pieces = ["a", "2C", ",", "\\", "=", " ", "#", "ü", "\0", "+"];
        let mut rng = fastrand::Rng::with_seed(11);
        for _ in 0..3000 {
            let name: String = (0..rng.usize(1..7))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            let escaped = ldap3::dn_escape(&name);
            let dn = format!("cn={escaped},dc=x");
            assert_eq!(first_value(&dn), name);
            assert_eq!(domain(&dn), "DC=x");
            assert!(is_group(&dn, &dn.to_uppercase()), "{dn}");
            assert!(!is_group(&dn, &format!("cn={escaped},dc=y")), "{dn}");
            assert_eq!(domain(&name), "");
        }
    }
}
