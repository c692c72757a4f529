//! Long lists, a part at a time.

/// Which part is wanted. Pages count from 1.
#[derive(Clone, Copy)]
pub(crate) struct Paging {
    pub page: i64,
    pub size: i64,
}

impl Paging {
    pub fn offset(self) -> i64 {
        (self.page - 1).saturating_mul(self.size)
    }
}

pub(crate) struct Paged<T> {
    pub items: Vec<T>,
    pub total: i64,
    pub paging: Paging,
}

impl<T> Paged<T> {
    pub fn pages(&self) -> i64 {
        (self.total + self.paging.size - 1) / self.paging.size
    }
}
