//! An HTTP client that sends exactly what it is told to, and keeps cookies as a browser does.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{COOKIE, HOST, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

#[derive(Clone)]
pub struct Client {
    pub address: SocketAddr,
    /// The cookies by name. Clones of a client share them.
    jar: Arc<Mutex<BTreeMap<String, Cookie>>>,
    headers: HeaderMap,
}

struct Cookie {
    value: String,
    path: String,
}

/// Awaiting a request sends it and reads the whole reply.
pub struct Request {
    client: Client,
    request: http::Request<Full<Bytes>>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            jar: Arc::default(),
            headers: HeaderMap::new(),
        }
    }

    /// The same client and cookies, with one more header on each request.
    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let value = HeaderValue::from_bytes(value.as_bytes()).unwrap();
        let mut client = self.clone();
        client.headers.insert(name, value);
        client
    }

    pub fn bearer(&self, token: &Value) -> Self {
        let token = token.as_str().unwrap();
        self.with("authorization", &format!("Bearer {token}"))
    }

    /// `route` is a method and a path. A null body is left out.
    pub fn send(&self, route: &str, body: Value) -> Request {
        let (method, target) = route.split_once(' ').unwrap();
        let request = self.request(method, target);
        if body.is_null() {
            request
        } else {
            request.body("application/json", body.to_string())
        }
    }

    /// Like [`Self::send`], with a path of the native API.
    pub fn call(&self, route: &str, body: Value) -> Request {
        self.send(&route.replacen(' ', " /_doorward/api/v1", 1), body)
    }

    /// The status of a call to the native API without a body.
    pub async fn status(&self, route: &str) -> u16 {
        self.call(route, Value::Null).await.status
    }

    /// The same cookies, at another listener.
    pub fn at(&self, other: &Client) -> Self {
        Self {
            address: other.address,
            ..self.clone()
        }
    }

    pub fn request(&self, method: &str, target: &str) -> Request {
        let mut request = http::Request::builder()
            .method(method)
            .uri(target)
            .body(Full::default())
            .unwrap();
        *request.headers_mut() = self.headers.clone();
        Request {
            client: self.clone(),
            request,
        }
    }

    pub fn get(&self, target: &str) -> Request {
        self.request("GET", target)
    }

    /// A GET as a browser makes it for a page.
    pub fn open(&self, target: &str) -> Request {
        self.get(target).header("accept", "text/html,*/*")
    }

    pub fn post(&self, target: &str) -> Request {
        self.request("POST", target)
    }

    pub fn cookie(&self, name: &str) -> Option<String> {
        let jar = self.jar.lock();
        jar.get(name).map(|cookie| cookie.value.clone())
    }

    pub fn set_cookie(&self, name: &str, value: &str) {
        let cookie = Cookie {
            value: value.into(),
            path: "/".into(),
        };
        self.jar.lock().insert(name.into(), cookie);
    }

    /// Posts one of Doorward's forms, with the token that its page would hold.
    pub fn submit(&self, target: &str, fields: &[(&str, &str)]) -> Request {
        let token = self
            .cookie("doorward_form")
            .unwrap_or_else(|| "a".repeat(64));
        self.set_cookie("doorward_form", &token);
        let mut form = vec![("csrf", token.as_str())];
        form.extend(fields);
        self.post(target).form(&form)
    }

    pub fn sign_in(&self, name: &str, password: &str) -> Request {
        let fields = [("username", name), ("password", password)];
        self.submit("/_doorward/login", &fields)
    }

    /// Sends bytes that no well-behaved client would, and reads until the server closes.
    pub async fn raw(&self, request: &str) -> String {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).await.unwrap();
        answer
    }

    /// The `Cookie` header that a browser would send to this path.
    pub fn cookie_line(&self, path: &str) -> String {
        let jar = self.jar.lock();
        let pairs: Vec<_> = jar
            .iter()
            .filter(|(_, cookie)| path.starts_with(&cookie.path))
            .map(|(name, cookie)| format!("{name}={}", cookie.value))
            .collect();
        pairs.join("; ")
    }

    /// Stores or removes the cookie of one `Set-Cookie` line.
    fn update_jar(&self, line: &str) {
        let pair = line.split(';').next().unwrap_or_default();
        let Some((name, value)) = pair.split_once('=') else {
            return;
        };
        if line.contains("Max-Age=0") {
            self.jar.lock().remove(name);
            return;
        }
        let path = line
            .split("; ")
            .find_map(|part| part.strip_prefix("Path="))
            .unwrap_or("/");
        let cookie = Cookie {
            value: value.into(),
            path: path.into(),
        };
        self.jar.lock().insert(name.into(), cookie);
    }
}

impl Request {
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name = HeaderName::try_from(name).unwrap();
        let value = value.parse().unwrap();
        self.request.headers_mut().append(name, value);
        self
    }

    pub fn body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
        *self.request.body_mut() = Full::new(body.into());
        self.header("content-type", content_type)
    }

    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(fields)
            .finish();
        self.body("application/x-www-form-urlencoded", body)
    }

    /// Returns as soon as the head has arrived.
    pub async fn stream(mut self) -> http::Response<Incoming> {
        self.add_host_and_cookies();
        let stream = TcpStream::connect(self.client.address).await.unwrap();
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);

        let response = sender.send_request(self.request).await.unwrap();
        for line in response.headers().get_all(SET_COOKIE) {
            self.client.update_jar(line.to_str().unwrap());
        }
        response
    }

    fn add_host_and_cookies(&mut self) {
        let host = self.client.address.to_string().parse().unwrap();
        let cookies = self.client.cookie_line(self.request.uri().path());
        let headers = self.request.headers_mut();
        headers.entry(HOST).or_insert(host);
        if !cookies.is_empty() {
            headers.append(COOKIE, HeaderValue::try_from(cookies).unwrap());
        }
    }
}

impl IntoFuture for Request {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (head, body) = self.stream().await.into_parts();
            let bytes = body.collect().await.unwrap().to_bytes();
            let text = String::from_utf8_lossy(&bytes).into_owned();
            Reply {
                status: head.status.as_u16(),
                headers: head.headers,
                text,
            }
        })
    }
}

impl Reply {
    pub fn count(replies: &[Self], status: u16) -> usize {
        replies
            .iter()
            .filter(|reply| reply.status == status)
            .count()
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// Empty if the reply has no such header.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    /// The whole `Set-Cookie` line; empty if the reply does not set that cookie.
    pub fn set_cookie(&self, name: &str) -> &str {
        let prefix = format!("{name}=");
        self.headers
            .get_all(SET_COOKIE)
            .iter()
            .map(|line| line.to_str().unwrap())
            .find(|line| line.starts_with(&prefix))
            .unwrap_or_default()
    }
}
