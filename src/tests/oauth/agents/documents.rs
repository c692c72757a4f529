//! Clients whose id is the URL of a document about them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::*;

on_both_engines!(a_document_describes_its_client_and_is_read_again_after_five_minutes);

/// A server on loopback that gives one answer to every request.
#[derive(Clone)]
struct Publisher {
    url: String,
    answer: Arc<Mutex<String>>,
    connections: Arc<AtomicUsize>,
}

impl Publisher {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let publisher = Self {
            url: format!("http://{}/client.json", listener.local_addr().unwrap()),
            answer: Arc::default(),
            connections: Arc::default(),
        };
        publisher.publish("client_name", json!("Published agent"));
        tokio::spawn(publisher.clone().serve(listener));
        publisher
    }

    async fn serve(self, listener: TcpListener) {
        while let Ok((mut stream, _)) = listener.accept().await {
            self.connections.fetch_add(1, SeqCst);
            let mut lines = BufReader::new(&mut stream).lines();
            while let Ok(Some(line)) = lines.next_line().await
                && !line.is_empty()
            {}
            let answer = self.answer.lock().clone();
            let _ = stream.write_all(answer.as_bytes()).await;
        }
    }

    /// A valid document, with this member set.
    fn publish(&self, name: &str, value: Value) {
        let mut document = json!({ "client_id": self.url, "redirect_uris": [CALLBACK] });
        document[name] = value;
        *self.answer.lock() = format!("HTTP/1.0 200 OK\r\n\r\n{document}");
    }
}

async fn allowing_loopback(engine: Engine) -> OpenId {
    let settings = OpenId::settings(APPS);
    let settings = format!("danger_loopback_client_documents = true{settings}");
    OpenId {
        rig: Rig::with(engine, &settings).await,
    }
}

async fn a_document_describes_its_client_and_is_read_again_after_five_minutes(engine: Engine) {
    let op = allowing_loopback(engine).await;
    let publisher = Publisher::start().await;
    let agent = public_client(&op, &publisher.url);
    let browser = op.browser("alice").await;
    let page = ask(&agent, &browser, &[]).await.expect(200);
    assert!(page.text.contains("Published agent") && page.text.contains("Published by"));
    let tokens = connect(&agent, &browser, &[]).await;
    let holder = calling(&op, "tools.lan", &tokens);
    holder.post("/mcp").await.expect(200);
    assert_eq!(publisher.connections.load(SeqCst), 1);

    publisher.publish("redirect_uris", json!(["https://agent.test/cb"]));
    op.rig.advance(MINUTE * 5);
    ask(&agent, &browser, &[]).await.expect(400);
    assert_eq!(publisher.connections.load(SeqCst), 2);
    // Reading it again has not made it an unused client.
    op.rig.advance(DAY * 2);
    agent.refresh(&tokens).await.expect(200);
}

#[tokio::test]
async fn a_faulty_document_is_refused_and_not_remembered() {
    let op = allowing_loopback(Sqlite).await;
    let publisher = Publisher::start().await;
    let agent = public_client(&op, &publisher.url);
    let browser = op.browser("alice").await;
    for (name, value, cause) in [
        ("client_id", json!("https://agent.test/a"), "own URL"),
        ("client_secret", json!("a"), "public client"),
        ("redirect_uris", json!(["http://agent.test/"]), "https"),
        ("padding", json!("a".repeat(8192)), "8 kB"),
    ] {
        publisher.publish(name, value);
        let page = ask(&agent, &browser, &[]).await.expect(400);
        assert!(page.text.contains(cause), "{name}: {}", page.text);
    }

    let elsewhere = Publisher::start().await;
    let redirect = format!("HTTP/1.0 302 Found\r\nLocation: {}\r\n\r\n", elsewhere.url);
    *publisher.answer.lock() = redirect;
    ask(&agent, &browser, &[]).await.expect(400);
    assert_eq!(elsewhere.connections.load(SeqCst), 0);

    publisher.publish("token_endpoint_auth_method", json!("none"));
    ask(&agent, &browser, &[]).await.expect(200);
}

#[tokio::test]
async fn without_the_danger_setting_loopback_is_never_called() {
    let op = with_apps(Sqlite).await;
    let publisher = Publisher::start().await;
    let browser = op.browser("alice").await;
    let over_tls = publisher.url.replace("http:", "https:");
    let by_name = over_tls.replace("127.0.0.1", "localhost");
    for id in [&publisher.url, &over_tls, &by_name] {
        let agent = public_client(&op, id);
        let page = ask(&agent, &browser, &[]).await.expect(400);
        assert!(page.text.contains("public HTTPS address"), "{id}");
    }
    assert_eq!(publisher.connections.load(SeqCst), 0);
}

#[tokio::test]
async fn no_document_is_fetched_while_no_app_takes_tokens() {
    let mut op = allowing_loopback(Sqlite).await;
    op.rig.reload(&OpenId::settings("")).await;
    let publisher = Publisher::start().await;
    let agent = public_client(&op, &publisher.url);
    ask(&agent, &op.visitor(), &[]).await.expect(400);
    assert_eq!(publisher.connections.load(SeqCst), 0);
}
