//! How the sources of settings rank, and how problems are reported.

use super::{Config, Sources};

fn load(
    file: impl AsRef<[u8]>,
    variables: &[(&str, &str)],
    flags: &[(&'static str, &str)],
) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("doorward.toml");
    std::fs::write(&path, file).unwrap();
    std::fs::write(folder.path().join("key"), format!("{}\r\n", "k".repeat(32))).unwrap();
    Config::load(Sources {
        file: Some(path),
        text: String::new(),
        embedded: false,
        products: Vec::new(),
        flags: flags
            .iter()
            .map(|(name, value)| (*name, value.to_string()))
            .collect(),
        variables: variables
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string()))
            .collect(),
    })
    .map_err(|problems| problems.to_string())
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let file = "listen = '127.0.0.1:1'\n[limits]\nconnections = 5";
    let variables = [
        ("DOORWARD_LISTEN", "127.0.0.1:2"),
        ("DOORWARD_LIMITS_CONNECTIONS", "6"),
    ];
    assert_eq!(load(file, &[], &[]).unwrap().listen.unwrap().port(), 1);
    assert_eq!(
        load(file, &variables, &[]).unwrap().listen.unwrap().port(),
        2
    );
    assert_eq!(load(file, &variables, &[]).unwrap().limits.connections, 6);
    let with_flag = load(file, &variables, &[("listen", ":3")]).unwrap();
    assert_eq!(with_flag.listen.unwrap().to_string(), "0.0.0.0:3");
}

#[test]
fn all_problems_are_reported_at_once_with_key_and_fix() {
    let file = "lisen = 'x'\nsecret_key = 'hunter2'\ntrusted_proxies = ['10.0.0.0/33']\n\
                [limits]\nconnections = 0\n[[app]]\nupstream = 'localhost:3000'";
    let report = load(file, &[("DOORWARD_DATADIR", "x")], &[]).unwrap_err();
    for expected in [
        "7 problems",
        "lisen: unknown key; did you mean listen?",
        "secret_key: it has 7 characters",
        "trusted_proxies: \"10.0.0.0/33\"",
        "limits.connections: expected a whole number from 1",
        "app[1].name: missing",
        "app[1].upstream: \"localhost:3000\" has no scheme; write http://localhost:3000",
        "DOORWARD_DATADIR: unknown variable; did you mean DOORWARD_DATA_DIR?",
    ] {
        assert!(
            report.contains(expected),
            "{expected} is missing from {report}"
        );
    }
    assert!(!report.contains("hunter2"));
}

#[test]
fn a_syntax_error_names_its_line_without_quoting_it() {
    let report = load("\nsecret_key = \"hunter2", &[], &[]).unwrap_err();
    assert!(
        report.contains("line 2") && !report.contains("hunter2"),
        "{report}"
    );
}

#[test]
fn a_file_saved_by_windows_reads_the_same() {
    let text = "\u{FEFF}listen = '127.0.0.1:81'\r\n[[app]]\r\nname = 'wiki'\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        let config = load(bytes, &[], &[]).unwrap();
        assert_eq!(
            (config.listen.unwrap().port(), config.apps[0].name.as_str()),
            (81, "wiki")
        );
    }
}

#[test]
fn a_secret_comes_from_a_file_and_a_missing_file_is_an_error() {
    let config = load("secret_key_file = 'key'", &[], &[]).unwrap();
    assert_eq!(config.secret_key, Some("k".repeat(32).into()));
    assert!(!format!("{config:?}").contains("kkkk"));
    let report = load("", &[("DOORWARD_SECRET_KEY_FILE", "absent")], &[]).unwrap_err();
    assert!(
        report.contains("DOORWARD_SECRET_KEY_FILE: absent: cannot read it"),
        "{report}"
    );
    let absent_file = Sources {
        file: Some("absent.toml".into()),
        ..Sources::default()
    };
    assert!(Config::load(absent_file).is_err());
}

#[test]
fn apps_that_could_be_confused_are_refused() {
    for second in ["", "host = 'A.lan.'", "host = 'a.lan:81'"] {
        let file = format!("[[app]]\nname = 'a'\nhost = 'a.lan'\n[[app]]\nname = 'b'\n{second}");
        let report = load(file, &[], &[]).unwrap_err();
        assert!(report.contains("overlaps app \"a\""));
    }
}

#[test]
fn variables_that_kubernetes_injects_are_no_typos() {
    let variables = [
        ("DOORWARD_PORT_80_TCP", "tcp://x"),
        ("DOORWARD_SERVICE_HOST", "x"),
        ("PATH", "x"),
    ];
    assert_eq!(load("", &variables, &[]).unwrap().apps[0].name, "default");
}

#[test]
fn an_app_that_takes_oauth_tokens_needs_public_url() {
    let app = "[[app]]\nname = 'a'\nupstream = 'http://127.0.0.1:1'\noauth = true";
    let problems = load(app, &[], &[]).unwrap_err();
    assert!(problems.contains("public_url") && problems.contains("oauth = true needs it"));
    assert!(load(app, &[("DOORWARD_PUBLIC_URL", "https://auth.test")], &[]).is_ok());
}

#[test]
fn https_is_one_setting_in_the_file_or_in_a_variable() {
    assert!(!load("", &[], &[]).unwrap().speaks_https());
    for variable in ["DOORWARD_ACME_ACCEPT_TERMS", "DOORWARD_TLS_LOCAL_CA"] {
        assert!(load("", &[(variable, "true")], &[]).unwrap().speaks_https());
        assert!(
            !load("", &[(variable, "false")], &[])
                .unwrap()
                .speaks_https()
        );
    }
    let config = load("[acme]\naccept_terms = true", &[], &[]).unwrap();
    assert!(config.acme.unwrap().is_lets_encrypt());
}

#[test]
fn mistakes_in_the_settings_of_https_are_named_without_their_secrets() {
    const ACME: &str = "[acme]\naccept_terms = true\n";
    const UPDATES: &str = "[acme.rfc2136]\nserver = '::1'\nkey_name = 'k.'\n";
    for (file, expected) in [
        ("[acme]", "acme.accept_terms: the authority"),
        ("[tls]\nhsts = true", "tls.hsts: it needs HTTPS"),
        ("[tls]\nredirect_from = ':80'", "it needs HTTPS"),
        (
            "listen = ':80'\n[tls]\nlocal_ca = true\nredirect_from = ':80'",
            "another listener has 0.0.0.0:80",
        ),
        (
            "listen = ':80'\n[tls]\nlocal_ca = true\nredirect_from = '127.0.0.1:80'",
            "another listener has 0.0.0.0:80",
        ),
        (
            "listen = '127.0.0.1:80'\n[tls]\nlocal_ca = true\nredirect_from = '[::]:80'",
            "another listener has 127.0.0.1:80",
        ),
        (
            "public_url = 'http://a.example'\nACME",
            "start it with https://",
        ),
        (
            "public_url = 'http://a.lan'\n[tls]\nlocal_ca = true",
            "start it with https://",
        ),
        ("public = true\nACME", "cannot keep the keys"),
        ("ACME email = 'me'", "acme.email"),
        ("ACME directory = 'http://ca.lan/'", "expected an HTTPS"),
        (
            "ACME directory = 'https://a:hunter2@ca.lan/'",
            "expected an",
        ),
        ("ACME eab_key_id = 'a'", "acme.eab_hmac_key: missing"),
        ("ACME dns_wait_seconds = 5", "acme.dns_command: missing"),
        ("ACME UPDATES", "acme.rfc2136.secret: missing"),
        ("ACME UPDATES secret = 'hunter2!'", "in base64"),
        ("ACME UPDATES algorithm = 'hmac-md5'", "one of hmac-sha256"),
        (
            "ACME dns_command = 'x'\nUPDATES secret = 'YWJj'",
            "keep one of them",
        ),
    ] {
        let file = file.replace("UPDATES", UPDATES).replace("ACME", ACME);
        let report = load(&file, &[], &[]).unwrap_err();
        assert!(report.contains(expected), "{report}");
        assert!(!report.contains("hunter2"), "{report}");
    }
}
