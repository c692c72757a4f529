//! Finds an app's own icon. Only its upstream is ever asked, whatever its pages point at.

use axum::body::Body;
use futures_util::StreamExt;
use http::header::LOCATION;
use tokio::time::timeout;
use url::{Position, Url};

use super::probe::{Probe, TIME_LIMIT};
use crate::model::{Icon, MAX_ICON_BYTES};

const MAX_REDIRECTS: usize = 3;
const MAX_LINKS: usize = 4;
const USUAL_PATHS: [&str; 2] = ["/apple-touch-icon.png", "/favicon.ico"];

/// The start of an answer, and the address that gave it.
struct Document {
    url: Url,
    bytes: Vec<u8>,
}

impl Probe<'_> {
    pub async fn icon(&self) -> Option<Icon> {
        timeout(TIME_LIMIT, self.find_icon()).await.ok()?
    }

    async fn find_icon(&self) -> Option<Icon> {
        let root = Url::parse(&self.outside.to_string()).ok()?;
        let mut candidates = Vec::new();
        if let Some(page) = self.fetch(root.clone()).await {
            let links = icon_links(&String::from_utf8_lossy(&page.bytes));
            candidates.extend(links.iter().filter_map(|link| page.url.join(link).ok()));
        }
        candidates.extend(USUAL_PATHS.iter().filter_map(|path| root.join(path).ok()));
        for url in candidates {
            if let Some(document) = self.fetch(url).await
                && let Ok(icon) = Icon::new(document.bytes)
            {
                return Some(icon);
            }
        }
        None
    }

    async fn fetch(&self, mut url: Url) -> Option<Document> {
        for _ in 0..=MAX_REDIRECTS {
            if !self.is_own(&url) {
                return None;
            }
            let target = &url[Position::BeforePath..Position::AfterQuery];
            let response = self.get(target).await.ok()?;
            if response.status().is_success() {
                let bytes = read_start(response.into_body()).await?;
                return Some(Document { url, bytes });
            }
            let location = response.headers().get(LOCATION)?.to_str().ok()?;
            url = url.join(location).ok()?;
        }
        None
    }

    fn is_own(&self, url: &Url) -> bool {
        let origin = url.origin().ascii_serialization();
        origin == self.outside.to_string() || origin == self.upstream.address.origin.to_string()
    }
}

/// Stops as soon as it has more than an icon may have.
async fn read_start(body: Body) -> Option<Vec<u8>> {
    let mut pieces = body.into_data_stream();
    let mut bytes = Vec::new();
    while bytes.len() <= MAX_ICON_BYTES
        && let Some(piece) = pieces.next().await
    {
        bytes.extend_from_slice(&piece.ok()?);
    }
    Some(bytes)
}

/// The addresses in a page's `<link rel="icon">`, with the large ones for phones first.
fn icon_links(html: &str) -> Vec<String> {
    let mut large = Vec::new();
    let mut others = Vec::new();
    for tag in html.split('<') {
        let (tag, _) = tag.split_once('>').unwrap_or_default();
        let (name, attributes) = tag.split_once(char::is_whitespace).unwrap_or_default();
        if !name.eq_ignore_ascii_case("link") {
            continue;
        }
        let Some(href) = attribute(attributes, "href") else {
            continue;
        };
        let href = href.replace("&amp;", "&");
        let rel = attribute(attributes, "rel").unwrap_or_default();
        match rel.to_ascii_lowercase().as_str() {
            "apple-touch-icon" => large.push(href),
            "icon" | "shortcut icon" | "alternate icon" => others.push(href),
            _ => {}
        }
    }
    large.into_iter().chain(others).take(MAX_LINKS).collect()
}

fn attribute<'a>(mut rest: &'a str, wanted: &str) -> Option<&'a str> {
    loop {
        let (before, after) = rest.split_once('=')?;
        let after = after.trim_start();
        let (value, following) = match after.chars().next()? {
            quote @ ('"' | '\'') => after[1..].split_once(quote)?,
            _ => after.split_once(char::is_whitespace).unwrap_or((after, "")),
        };
        let name = before.split_whitespace().next_back()?;
        if name.eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
        rest = following;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_are_read_in_each_spelling() {
        let html = "<link rel=stylesheet href=a.css><LINK crossorigin HREF = 'a.ico?v=1&amp;b'
            rel=\"Shortcut Icon\"><link\nrel=apple-touch-icon href=/b.png><a rel=icon href=c>";
        assert_eq!(icon_links(html), ["/b.png", "a.ico?v=1&b"]);
    }

    #[test]
    fn any_page_gives_a_few_links_that_it_holds() {
        let pieces = [
            "<link rel=icon href=",
            "href",
            "=",
            "'",
            "\"",
            " ",
            ">",
            "é",
        ];
        let mut rng = fastrand::Rng::with_seed(18);
        let mut found = 0;
        for _ in 0..5_000 {
            let html: String = (0..40).filter_map(|_| rng.choice(pieces)).collect();
            let links = icon_links(&html);
            assert!(links.len() <= MAX_LINKS);
            assert!(links.iter().all(|link| html.contains(link)), "{html}");
            found += links.len();
        }
        assert!(found > 100);
    }
}
