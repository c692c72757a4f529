//! Reads YAML as a tree that keeps line numbers, repeated keys, and scalars as they were written,
//! so that a user called `007` or `no` keeps that name.

use std::collections::{HashMap, HashSet};
use std::str::Chars;

use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use super::entries::Result;

const MAX_DEPTH: usize = 32;
/// How much anchors and aliases may copy, since a few nested ones could fill any memory.
const MAX_COPIED_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub(super) struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Clone)]
pub(super) enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Clone)]
pub(super) struct Entry {
    pub line: usize,
    pub key: String,
    pub node: Node,
}

impl Node {
    /// None, unless it is a map.
    pub fn entries(&self) -> &[Entry] {
        match &self.value {
            Value::Map(entries) => entries,
            _ => &[],
        }
    }

    /// `None` if the key is missing or has no value.
    pub fn get(&self, key: &str) -> Result<Option<&Self>> {
        let mut found = self.entries().iter().filter(|entry| entry.key == key);
        let first = found.next().map(|entry| &entry.node);
        if let Some(second) = found.next() {
            return Err(format!("line {} repeats the key {key}", second.line));
        }
        Ok(first.filter(|node| !matches!(node.value, Value::Null)))
    }

    /// The text under the key, unless that is empty.
    pub fn text(&self, key: &str) -> Result<Option<&str>> {
        match self.get(key)?.map(|node| &node.value) {
            None => Ok(None),
            Some(Value::Text(text)) => Ok(Some(text.trim()).filter(|text| !text.is_empty())),
            Some(_) => Err(format!("{key} is not text")),
        }
    }

    /// The memory that it takes, or `None` if it has more levels than that.
    fn size(&self, levels: usize) -> Option<usize> {
        let below = levels.checked_sub(1)?;
        let inner = match &self.value {
            Value::Null => Some(0),
            Value::Text(text) => Some(text.len()),
            Value::List(items) => items.iter().map(|item| item.size(below)).sum(),
            Value::Map(entries) => entries
                .iter()
                .map(|entry| Some(entry.key.len() + entry.node.size(below)?))
                .sum(),
        };
        Some(size_of::<Entry>() + inner?)
    }
}

pub(super) fn parse(file: &str) -> Result<Node> {
    let mut reader = Reader {
        parser: Parser::new_from_str(file),
        anchors: HashMap::new(),
        copied_bytes: 0,
    };
    let mut root = Node {
        line: 1,
        value: Value::Null,
    };
    while let Some(document) = reader.node(0)? {
        if matches!(document.value, Value::Null) {
            continue;
        }
        if !matches!(root.value, Value::Null) {
            return Err(format!(
                "line {} begins a second YAML document",
                document.line
            ));
        }
        root = document;
    }
    Ok(root)
}

struct Reader<'a> {
    parser: Parser<Chars<'a>>,
    anchors: HashMap<usize, Node>,
    copied_bytes: usize,
}

impl Reader<'_> {
    /// `None` at the end of a list, a map or the file.
    fn node(&mut self, depth: usize) -> Result<Option<Node>> {
        let (event, line) = self.event()?;
        if depth > MAX_DEPTH {
            return Err(too_nested(line));
        }
        let (value, anchor) = match event {
            Event::Scalar(text, style, anchor, _) => (scalar(text, style), anchor),
            Event::SequenceStart(anchor, _) => (self.list(depth + 1)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth + 1)?, anchor),
            Event::Alias(anchor) => {
                let node = self.anchors.get(&anchor).cloned();
                let node = node.ok_or_else(|| too_nested(line))?;
                self.count_copy(&node, line)?;
                return Ok(Some(node));
            }
            _ => return Ok(None),
        };
        let node = Node { line, value };
        if anchor != 0 {
            self.count_copy(&node, line)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }

    /// The next event that is more than the start or end of a document, with its line.
    fn event(&mut self) -> Result<(Event, usize)> {
        loop {
            let (event, marker) = self.parser.next_token().map_err(|error| {
                format!(
                    "line {} is not valid YAML: {}",
                    error.marker().line(),
                    error.info()
                )
            })?;
            if !matches!(
                event,
                Event::StreamStart | Event::DocumentStart | Event::DocumentEnd
            ) {
                return Ok((event, marker.line()));
            }
        }
    }

    fn list(&mut self, depth: usize) -> Result<Value> {
        let mut items = Vec::new();
        while let Some(item) = self.node(depth)? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn map(&mut self, depth: usize) -> Result<Value> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        while let Some(Node { line, value }) = self.node(depth)? {
            let (Value::Text(key), Some(node)) = (value, self.node(depth)?) else {
                return Err(format!(
                    "line {line} has a key that is not text; put it in quotes"
                ));
            };
            match node.value {
                Value::Map(more) if key == "<<" => merged.extend(more),
                Value::List(maps) if key == "<<" => {
                    merged.extend(maps.iter().flat_map(Node::entries).cloned());
                }
                _ => entries.push(Entry { line, key, node }),
            }
        }
        // A map's own keys win over those that `<<` brings in.
        let mut keys: HashSet<_> = entries.iter().map(|entry| entry.key.clone()).collect();
        merged.retain(|entry| keys.insert(entry.key.clone()));
        entries.extend(merged);
        Ok(Value::Map(entries))
    }

    fn count_copy(&mut self, node: &Node, line: usize) -> Result<()> {
        self.copied_bytes += node.size(MAX_DEPTH).ok_or_else(|| too_nested(line))?;
        if self.copied_bytes > MAX_COPIED_BYTES {
            return Err(too_nested(line));
        }
        Ok(())
    }
}

fn scalar(text: String, style: TScalarStyle) -> Value {
    let is_null = matches!(text.as_str(), "" | "~" | "null" | "Null" | "NULL");
    if is_null && style == TScalarStyle::Plain {
        Value::Null
    } else {
        Value::Text(text)
    }
}

fn too_nested(line: usize) -> String {
    format!("line {line} is nested too deeply, or its aliases repeat too much")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aliases_and_nesting_have_a_size() {
        let mut doubling = format!("a0: &a0 {}\n", "x".repeat(1 << 16));
        for level in 1..30 {
            let below = level - 1;
            doubling += &format!("a{level}: &a{level} [*a{below}, *a{below}]\n");
        }
        for file in [doubling, "- ".repeat(100), "a: &a [*a]".into()] {
            assert!(parse(&file).err().unwrap().contains("nested too deeply"));
        }
    }

    #[test]
    fn any_text_is_read_or_refused_with_its_line() {
        let pieces = [
            "a", ": ", "- ", "\n", "  ", "&a ", "*a", "<<", "[", "]", "{", "}", "---", "'", "李",
        ];
        let mut rng = fastrand::Rng::with_seed(16);
        for _ in 0..3000 {
            let file: String = (0..rng.usize(..16))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            if let Err(why) = parse(&file) {
                assert!(why.starts_with("line "), "{file:?}: {why}");
            }
        }
    }
}
