//! Says when a tree has been wished for often enough to be built.
//!
//! A build that is not repaid makes the next dearer, so the time that is wasted on a table stays a small share of its scans'.

use datafusion::common::TableReference;

use super::tree::Source;
use super::wishes::{Shape, Wish};

/// Credit is counted in parts of a scan. One that another tree has partly served earns one part.
const PARTS: u32 = 4;
const FIRST_PRICE: u32 = 3 * PARTS;
const GREATEST_PRICE: u32 = 1024 * PARTS;
/// A tree that was used this often has saved about what it cost.
const USES_TO_REPAY: u64 = 8;
const MOST_ACCOUNTS: usize = 64;

/// Why a tree is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// Its table has changed or gone, or a better tree has come.
    Outdated,
    /// It could not be built, there is no room for it, or queries do not use it.
    Useless,
}

struct Account {
    name: String,
    source: Source,
    shape: Shape,
    credit: u32,
    price: u32,
    credited_at: u64,
}

/// The one that was credited last comes last.
#[derive(Default)]
pub(super) struct Accounts(Vec<Account>);

impl Accounts {
    fn place(&self, table: &TableReference, shape: &Shape) -> Option<usize> {
        self.0.iter().position(|account| account.name == table.table() && account.shape.has_keys_of(shape))
    }

    /// Notes a wish of a `statement` that no tree has met. Once one is due, it gives all that has been wished of it.
    pub fn credit(
        &mut self,
        wish: &Wish,
        source: &Source,
        is_partly_served: bool,
        statement: u64,
    ) -> Option<Shape> {
        let new = |price| {
            let (name, source, shape) = (wish.name.table().to_owned(), source.clone(), wish.shape.clone());
            Account { name, source, shape, credit: 0, price, credited_at: 0 }
        };
        let mut account = match self.place(&wish.name, &wish.shape).map(|at| self.0.remove(at)) {
            Some(account) if account.source == *source => account,
            replaced => new(replaced.map_or(FIRST_PRICE, |replaced| replaced.price)),
        };
        account.shape.widen(&wish.shape);
        if std::mem::replace(&mut account.credited_at, statement) != statement {
            account.credit = account.credit.saturating_add(if is_partly_served { 1 } else { PARTS });
        }
        let due = (account.credit >= account.price).then(|| account.shape.clone());
        self.0.drain(..self.0.len().saturating_sub(MOST_ACCOUNTS - 1));
        self.0.push(account);
        due
    }

    /// Call it when a build starts.
    pub fn spend(&mut self, table: &TableReference, shape: &Shape) {
        if let Some(at) = self.place(table, shape) {
            self.0[at].credit = 0;
        }
    }

    pub fn settle(&mut self, table: &TableReference, shape: &Shape, end: End, uses: u64) {
        let Some(Account { price, .. }) = self.place(table, shape).map(|at| &mut self.0[at]) else { return };
        *price = match end {
            End::Outdated if uses >= USES_TO_REPAY => FIRST_PRICE,
            End::Outdated => GREATEST_PRICE.min(2 * *price),
            End::Useless => GREATEST_PRICE.min(8 * *price),
        };
    }
}
