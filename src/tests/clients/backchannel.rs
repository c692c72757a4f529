//! Telling clients that a sign-in has ended.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::SeqCst;

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};

use crate::identity::backup::{self, Credentials};
use crate::tests::prelude::*;
use crate::tests::support::openid::{ISSUER, OpenId};
use crate::tests::support::relying_party::verify;

on_both_engines!(
    signing_out_tells_the_client_of_that_sign_in_alone,
    what_a_command_does_to_an_account_is_told,
    a_failed_delivery_is_repeated_after_a_restart,
    one_of_two_nodes_sends_each_notice,
    a_restore_that_revokes_all_ends_the_grants_and_tells_their_clients,
);

/// A client's back-channel address.
struct Receiver {
    tokens: Mutex<Vec<String>>,
    status: AtomicU16,
}

/// A server whose client `wiki` wants to be told.
async fn start(engine: Engine) -> (OpenId, Arc<Receiver>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let receiver = Arc::new(Receiver {
        tokens: Mutex::default(),
        status: AtomicU16::new(200),
    });
    let serving = receiver.clone();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serving.clone().serve(stream));
        }
    });
    let setting = format!("backchannel_logout_uri = 'http://{address}/logout'");
    (OpenId::with(engine, &setting).await, receiver)
}

impl Receiver {
    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let service = service_fn(|request| self.answer(request));
        let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
        let _ = connection.await;
    }

    async fn answer(&self, request: Request<Incoming>) -> Result<Response<String>, Infallible> {
        let body = request.into_body().collect().await.unwrap().to_bytes();
        let (name, token) = form_urlencoded::parse(&body).next().unwrap();
        assert_eq!(name, "logout_token");
        let response = Response::builder().status(self.status.load(SeqCst));
        self.tokens.lock().push(token.into_owned());
        Ok(response.body(String::new()).unwrap())
    }

    /// The claims of the tokens that came since the last call, once no notice is left.
    async fn take(&self, op: &OpenId) -> Vec<Value> {
        let store = op.rig.store().await;
        let sql = "SELECT sid AS t FROM logout_notices";
        eventually(async || store.texts(sql).await.is_empty()).await;
        let tokens = std::mem::take(&mut *self.tokens.lock());
        let mut claims = Vec::new();
        for token in tokens {
            let jwt = verify(&op.visitor(), &token).await;
            assert_eq!(jwt.header["typ"], "logout+jwt");
            claims.push(jwt.claims);
        }
        claims
    }
}

async fn sign_out(browser: &Client) {
    let reply = browser.submit("/_doorward/logout", &[]).await;
    assert!(reply.status < 400, "{reply:?}");
}

async fn signing_out_tells_the_client_of_that_sign_in_alone(engine: Engine) {
    let (op, receiver) = start(engine).await;
    let wiki = op.wiki();
    let laptop = op.browser("alice").await;
    let phone = op.browser("alice").await;
    let tokens = wiki.sign_in(&laptop, &[]).await;
    let id_token = wiki.id_token(&tokens).await;
    wiki.sign_in(&laptop, &[]).await;
    wiki.sign_in(&phone, &[]).await;
    op.photos().sign_in(&laptop, &[]).await;

    sign_out(&laptop).await;
    let told = receiver.take(&op).await;
    let [claims] = &told[..] else {
        panic!("{told:?}");
    };
    let now = op.rig.identity().now().seconds();
    let expected = json!({
        "iss": ISSUER,
        "aud": "wiki",
        "sub": id_token["sub"],
        "sid": id_token["sid"],
        "iat": now,
        "exp": now + 120,
        "jti": claims["jti"].as_str().unwrap(),
        "events": { "http://schemas.openid.net/event/backchannel-logout": {} },
    });
    assert_eq!(*claims, expected);
}

#[tokio::test]
async fn an_offline_grant_hears_of_the_sign_out_and_again_of_its_own_end() {
    let (op, receiver) = start(Sqlite).await;
    op.rig.add("bob", Role::Viewer).await;
    let browser = op.browser("bob").await;
    let scope = [("scope", "openid offline_access")];
    let tokens = op.wiki().sign_in(&browser, &scope).await;
    // Signing in again gives the browser's sessions a new root.
    browser.sign_in("bob", PASSWORD).await.expect(303);
    assert_eq!(receiver.take(&op).await.len(), 0);

    sign_out(&browser).await;
    assert_eq!(receiver.take(&op).await.len(), 1);
    op.wiki().refresh(&tokens).await.expect(200);
    op.rig.disable("bob").await;
    assert_eq!(receiver.take(&op).await.len(), 1);
}

#[tokio::test]
async fn the_end_of_a_grant_is_told_once_its_sign_in_has_no_other() {
    let (op, receiver) = start(Sqlite).await;
    let wiki = op.wiki();
    let browser = op.browser("alice").await;
    let first = wiki.sign_in(&browser, &[]).await;
    let second = wiki.sign_in(&browser, &[]).await;
    for (tokens, expected) in [(first, 0), (second, 1)] {
        let fields = [("token", tokens["refresh_token"].as_str().unwrap())];
        wiki.post("revoke", &fields).await.expect(200);
        assert_eq!(receiver.take(&op).await.len(), expected);
    }
}

async fn what_a_command_does_to_an_account_is_told(engine: Engine) {
    let (op, receiver) = start(engine).await;
    let command = op.rig.second_identity().await;
    let accounts = &command.accounts;
    let admin = operator();
    for action in ["disable", "passwd", "delete"] {
        let id = op.rig.add(action, Role::Viewer).await.id;
        let browser = op.browser(action).await;
        op.wiki().sign_in(&browser, &[]).await;
        match action {
            "disable" => {
                let changes = Changes {
                    disabled: Some(true),
                    ..Changes::default()
                };
                accounts.change(&admin, id, changes).await.unwrap();
            }
            "passwd" => {
                let password = "Another-horse-10".into();
                accounts.set_password(&admin, id, &password).await.unwrap();
            }
            _ => accounts.delete(&admin, id).await.unwrap(),
        }
        let told = receiver.take(&op).await;
        assert_eq!(told.len(), 1, "{action}");
        assert_eq!(told[0]["sub"], json!(id));
    }
}

async fn a_failed_delivery_is_repeated_after_a_restart(engine: Engine) {
    let (mut op, receiver) = start(engine).await;
    let browser = op.browser("alice").await;
    op.wiki().sign_in(&browser, &[]).await;
    receiver.status.store(503, SeqCst);
    sign_out(&browser).await;
    eventually(async || receiver.tokens.lock().len() == 1).await;

    op.rig.stop().await;
    receiver.status.store(204, SeqCst);
    op.rig.start().await;
    op.rig.advance(MINUTE * 5);
    let told = receiver.take(&op).await;
    assert_eq!(told.len(), 2);
    assert_eq!(told[1]["sid"], told[0]["sid"]);
    assert_eq!(told[1]["iat"], op.rig.identity().now().seconds());
}

#[tokio::test]
async fn a_refusal_and_the_last_attempt_end_the_retries() {
    let (op, receiver) = start(Sqlite).await;
    let browser = op.browser("alice").await;
    op.wiki().sign_in(&browser, &[]).await;
    receiver.status.store(400, SeqCst);
    sign_out(&browser).await;
    assert_eq!(receiver.take(&op).await.len(), 1);

    let browser = op.browser("alice").await;
    op.wiki().sign_in(&browser, &[]).await;
    receiver.status.store(502, SeqCst);
    sign_out(&browser).await;
    let store = op.rig.store().await;
    let retry_at = (op.rig.identity().now() + Duration::from_secs(2)).0;
    let sql = "SELECT CAST(due_at AS TEXT) AS t FROM logout_notices";
    eventually(async || store.texts(sql).await == [retry_at.to_string()]).await;
    store.run("UPDATE logout_notices SET attempts = 149").await;
    op.rig.advance(MINUTE);
    assert_eq!(receiver.take(&op).await.len(), 2);
}

async fn one_of_two_nodes_sends_each_notice(engine: Engine) {
    let (op, receiver) = start(engine).await;
    let _node = op.rig.second_node().await;
    op.rig.add("bob", Role::Viewer).await;
    for _ in 0..8 {
        let browser = op.browser("bob").await;
        op.wiki().sign_in(&browser, &[]).await;
    }
    // While the first attempts fail, both nodes learn of the notices, and wait for the same time.
    receiver.status.store(503, SeqCst);
    op.rig.disable("bob").await;
    let store = op.rig.store().await;
    let retry_at = (op.rig.identity().now() + Duration::from_secs(2)).0;
    let sql = "SELECT DISTINCT CAST(due_at AS TEXT) AS t FROM logout_notices";
    eventually(async || store.texts(sql).await == [retry_at.to_string()]).await;
    receiver.status.store(200, SeqCst);
    op.rig.advance(MINUTE);
    assert_eq!(receiver.take(&op).await.len(), 16);
}

/// A directory's check disables an account in this way, and keeps its sessions.
#[tokio::test]
async fn a_suspension_is_told_once() {
    let (op, receiver) = start(Sqlite).await;
    let mut bob = op.rig.add("bob", Role::Viewer).await;
    let browser = op.browser("bob").await;
    op.wiki().sign_in(&browser, &[]).await;
    bob.disabled = true;
    let store = op.rig.store().await;
    for expected in [1, 0] {
        let mut tx = store.write().await.unwrap();
        tx.save_account(&bob).await.unwrap();
        tx.commit().await.unwrap();
        assert_eq!(receiver.take(&op).await.len(), expected);
    }
}

async fn a_restore_that_revokes_all_ends_the_grants_and_tells_their_clients(engine: Engine) {
    let (mut op, receiver) = start(engine).await;
    let browser = op.browser("alice").await;
    let offline = [("scope", "openid offline_access")];
    let tokens = op.wiki().sign_in(&browser, &offline).await;
    let file = op.rig.folder.path().join("backup");
    backup::back_up(&op.rig.config(), &file).await.unwrap();

    op.rig.restore_with(&file, Credentials::RevokeAll).await;
    assert_eq!(receiver.take(&op).await.len(), 1);
    op.wiki().userinfo(&tokens).await.expect(401);
    op.wiki().refresh(&tokens).await.expect(400);
}
