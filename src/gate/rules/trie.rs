//! A radix tree that is walked one symbol at a time.

/// Holds a list of numbers under each key.
pub(super) struct Trie<S> {
    /// The root comes first. Nodes name their children by index, so nothing here recurses.
    nodes: Vec<Node<S>>,
}

struct Node<S> {
    /// The symbols that lead here from the parent.
    label: Vec<S>,
    /// Sorted by the first symbol of each child's label.
    children: Vec<(S, usize)>,
    values: Vec<usize>,
}

/// The place that the start of some key leads to.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a, S> {
    trie: &'a Trie<S>,
    node: &'a Node<S>,
    /// What is left of the node's label.
    ahead: &'a [S],
}

impl<S: Copy + Ord> Trie<S> {
    pub fn new() -> Self {
        Self {
            nodes: vec![Node::leaf(&[])],
        }
    }

    /// Appends `value` to the list under `key`.
    pub fn push(&mut self, mut key: &[S], value: usize) {
        let mut index = 0;
        loop {
            let pairs = self.nodes[index].label.iter().zip(key);
            let shared = pairs.take_while(|(own, other)| own == other).count();
            if shared < self.nodes[index].label.len() {
                self.split(index, shared);
            }
            key = &key[shared..];
            if key.is_empty() {
                self.nodes[index].values.push(value);
                return;
            }
            index = self.child_for(index, key);
        }
    }

    pub fn start(&self) -> Cursor<'_, S> {
        Cursor {
            trie: self,
            node: &self.nodes[0],
            ahead: &[],
        }
    }

    /// Leaves a node `length` symbols of its label, and moves all else to a new child.
    fn split(&mut self, index: usize, length: usize) {
        let child_index = self.nodes.len();
        let node = &mut self.nodes[index];
        let label = node.label.split_off(length);
        let only_child = vec![(label[0], child_index)];
        let child = Node {
            label,
            children: std::mem::replace(&mut node.children, only_child),
            values: std::mem::take(&mut node.values),
        };
        self.nodes.push(child);
    }

    /// The child that begins like `key`, which is added if there is none.
    fn child_for(&mut self, index: usize, key: &[S]) -> usize {
        let new_index = self.nodes.len();
        let parent = &mut self.nodes[index];
        match parent.search(key[0]) {
            Ok(place) => parent.children[place].1,
            Err(place) => {
                parent.children.insert(place, (key[0], new_index));
                self.nodes.push(Node::leaf(key));
                new_index
            }
        }
    }
}

impl<S: Copy + Ord> Node<S> {
    fn leaf(label: &[S]) -> Self {
        Self {
            label: label.to_vec(),
            children: Vec::new(),
            values: Vec::new(),
        }
    }

    fn search(&self, symbol: S) -> Result<usize, usize> {
        self.children
            .binary_search_by_key(&symbol, |(first, _)| *first)
    }
}

impl<'a, S: Copy + Ord> Cursor<'a, S> {
    /// `None` if no key goes on with this symbol.
    pub fn step(self, symbol: S) -> Option<Self> {
        if let Some((next, ahead)) = self.ahead.split_first() {
            return (*next == symbol).then_some(Self { ahead, ..self });
        }
        let place = self.node.search(symbol).ok()?;
        let node = &self.trie.nodes[self.node.children[place].1];
        Some(Self {
            trie: self.trie,
            node,
            ahead: &node.label[1..],
        })
    }

    /// The list under the key that ends here, if one does.
    pub fn values(self) -> Option<&'a [usize]> {
        let ends_here = self.ahead.is_empty() && !self.node.values.is_empty();
        ends_here.then_some(self.node.values.as_slice())
    }
}
