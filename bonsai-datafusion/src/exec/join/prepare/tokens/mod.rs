//! Gives each row of a round its tokens, as numbers.
//!
//! One side defines each family's tokens, and the other looks its own up. If that is always the inner side, its trees serve
//! for every outer chunk. If some expression fails, perhaps on a row that the query guards against, all rows get one token.

mod texts;
mod values;

use std::sync::Arc;

use bonsai_index::internal::{Build, GroupLists, Groups, Pairs};
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt8Array, UInt64Array};
use datafusion::common::{Result, exec_err};
use datafusion::physical_expr::conjunction_opt;

use super::groups::{EqualityKeys, KeyDictionary};
use crate::eval::{guarded_filter, passing};
use crate::exec::join::Hand;
use crate::exec::join::plan::{Family, Kind, TokenKey, Tokens};
use crate::tasks::{each_in_parallel, index_error};
use texts::Needles;
use values::Dictionary;

/// Some rows' tokens of one family, in any order. They may repeat.
#[derive(Default)]
struct Found {
    rows: Vec<u32>,
    tokens: Vec<u32>,
    /// The rows for which a shared token proves nothing.
    inexact: Vec<u32>,
}

impl Found {
    #[inline]
    fn push(&mut self, row: u32, token: u32) {
        self.rows.push(row);
        self.tokens.push(token);
    }

    fn append(&mut self, mut later: Self) {
        if self.rows.is_empty() && self.inexact.is_empty() {
            return *self = later;
        }
        self.rows.append(&mut later.rows);
        self.tokens.append(&mut later.tokens);
        self.inexact.append(&mut later.inexact);
    }
}

enum Vocabulary {
    Values(Dictionary),
    Text(Box<Needles>),
}

impl Family {
    fn definer(&self, inner: Hand) -> Hand {
        match self.kind {
            Kind::Values { .. } => inner,
            Kind::Subset { whole: hand, .. } | Kind::Text { needle: hand, .. } => hand,
        }
    }

    fn define(&self, hand: Hand, batch: &RecordBatch, build: &Build) -> Result<(Vocabulary, Found)> {
        let (vocabulary, found) = match &self.kind {
            Kind::Text { strings, reading, .. } => Needles::new(&strings[hand], *reading, batch)
                .map(|(own, found)| (Vocabulary::Text(own.into()), found)),
            kind => {
                Dictionary::new(kind, hand, batch, build).map(|(own, found)| (Vocabulary::Values(own), found))
            }
        }?;
        Ok((vocabulary, self.guarded(found, hand, batch)?))
    }

    fn look_up(
        &self,
        vocabulary: &Vocabulary,
        hand: Hand,
        batch: &RecordBatch,
        build: &Build,
    ) -> Result<Found> {
        let found = match (vocabulary, &self.kind) {
            (Vocabulary::Text(needles), Kind::Text { strings, .. }) => {
                needles.find(&strings[hand], batch, build)
            }
            (Vocabulary::Values(dictionary), kind) => dictionary.look_up(kind, hand, batch, build),
            _ => unreachable!("a family defines its own vocabulary"),
        };
        self.guarded(found?, hand, batch)
    }

    fn guarded(&self, mut found: Found, hand: Hand, batch: &RecordBatch) -> Result<Found> {
        if let Some(guard) = conjunction_opt(self.guards[hand].iter().cloned()) {
            let mut passes = vec![false; batch.num_rows()];
            passing(&guarded_filter(&guard)?, batch)?.into_iter().for_each(|row| passes[row as usize] = true);
            (found.rows, found.tokens) =
                found.rows.into_iter().zip(found.tokens).filter(|(row, _)| passes[*row as usize]).unzip();
        }
        if !self.is_exact {
            found.inexact.clone_from(&found.rows);
        }
        Ok(found)
    }
}

impl Vocabulary {
    fn count(&self) -> u32 {
        match self {
            Vocabulary::Values(dictionary) => dictionary.count(),
            Vocabulary::Text(needles) => needles.count(),
        }
    }
}

/// One side's tokens.
pub(super) struct RowTokens {
    /// Each row's ascend. They are numbered through all families, and the greatest number is for the branches that have none.
    lists: GroupLists,
    is_exact: Vec<u8>,
    has_several: bool,
}

/// A token's bit in one of the signatures.
fn bit(token: u32, signature: u8) -> u64 {
    1 << (token.wrapping_mul([0x9E37_79B9, 0x85EB_CA6B][usize::from(signature)]) >> 26)
}

impl RowTokens {
    /// `families` have each one's tokens and how many it has. With `has_last`, every row gets the last token too.
    fn new(rows: usize, families: &[(&Found, u32)], has_last: bool) -> Result<Self> {
        let count = families.iter().map(|(_, count)| *count as usize).sum::<usize>() + 1;
        let entries =
            families.iter().map(|(found, _)| found.rows.len()).sum::<usize>() + rows * usize::from(has_last);
        if entries.max(count) > i32::MAX as usize {
            return exec_err!("there are too many tokens");
        }
        let (mut ends, mut is_exact) = (vec![u32::from(has_last); rows + 1], vec![1; rows]);
        for (found, _) in families {
            found.rows.iter().for_each(|&row| ends[row as usize + 1] += 1);
            found.inexact.iter().for_each(|&row| is_exact[row as usize] = 0);
        }
        ends[0] = 0;
        (0..rows).for_each(|row| ends[row + 1] += ends[row]);
        let (mut tokens, mut next, mut first) = (vec![count as u32 - 1; entries], ends.clone(), 0);
        for (found, count) in families {
            for (&row, &token) in found.rows.iter().zip(&found.tokens) {
                tokens[next[row as usize] as usize] = first + token;
                next[row as usize] += 1;
            }
            first += count;
        }
        let (mut starts, mut kept, mut has_several) = (next, 0, false);
        for (row, ends) in ends.windows(2).enumerate() {
            let own = ends[0] as usize..ends[1] as usize;
            tokens[own.clone()].sort_unstable();
            starts[row] = kept as u32;
            for at in own.clone() {
                if at == own.start || tokens[at] != tokens[kept - 1] {
                    (tokens[kept], kept) = (tokens[at], kept + 1);
                }
            }
            has_several |= kept > starts[row] as usize + 1;
        }
        starts[rows] = kept as u32;
        tokens.truncate(kept);
        Ok(Self {
            lists: GroupLists { starts, groups: Groups { of_row: tokens, count } },
            is_exact,
            has_several,
        })
    }

    fn alike(rows: usize) -> Result<Self> {
        let all = Vec::from_iter(0..rows as u32);
        Self::new(rows, &[(&Found { tokens: vec![0; rows], rows: all.clone(), inexact: all }, 1)], false)
    }

    fn last(&self) -> u32 {
        self.lists.groups.count as u32 - 1
    }

    /// The signature of a row's tokens before this one.
    fn seen(&self, row: u32, token: u32, signature: u8) -> u64 {
        self.lists
            .of(row)
            .iter()
            .take_while(|&&own| own < token)
            .fold(0, |all, &own| all | bit(own, signature))
    }

    /// Each token with its row's equality key, as one number.
    fn keyed(&self, keys: &Groups) -> EqualityKeys {
        let pairs = self.lists.owners().into_iter().zip(&self.lists.groups.of_row);
        let codes = pairs.map(|(row, &token)| u64::from(keys.of_row[row as usize]) << 32 | u64::from(token));
        EqualityKeys::of(&[Arc::new(UInt64Array::from_iter_values(codes))], false)
    }
}

/// The inner side's tokens, and what it takes to give an outer chunk the same.
pub(super) struct InnerTokens {
    own: RowTokens,
    /// Absent if they serve only the outer chunk that they were made with.
    vocabularies: Option<Vec<Vocabulary>>,
    /// With equality keys, a tree is for one key and one token. This has each row's trees, and each tree's token.
    keyed: Option<(KeyDictionary, GroupLists, Vec<u32>)>,
}

impl InnerTokens {
    /// With the tokens of the `outer` rows. `keys` are the groups of the inner side's equality keys.
    pub fn new(
        tokens: &Tokens,
        (hand, inner): (Hand, &RecordBatch),
        keys: Option<&Groups>,
        outer: &RecordBatch,
        build: &Build,
    ) -> Result<(Self, RowTokens)> {
        let batch = |side: Hand| if side == hand { inner } else { outer };
        let find = |at: usize| {
            let (family, definer) = (&tokens.families[at], tokens.families[at].definer(hand));
            let (vocabulary, defined) = family.define(definer, batch(definer), build)?;
            let found = family.look_up(&vocabulary, definer.other(), batch(definer.other()), build)?;
            Ok((vocabulary, if definer == hand { [defined, found] } else { [found, defined] }))
        };
        let numbered = each_in_parallel(tokens.families.len(), build, find).and_then(|families| {
            let side = |at: usize, batch: &RecordBatch| {
                let found = Vec::from_iter(
                    families.iter().map(|(vocabulary, found)| (&found[at], vocabulary.count())),
                );
                RowTokens::new(batch.num_rows(), &found, tokens.tokenless.is_some())
            };
            let (own, outer) = build.both(inner.num_rows(), || side(0, inner), || side(1, outer));
            let is_reusable = tokens.families.iter().all(|family| family.definer(hand) == hand);
            Ok((
                own?,
                outer?,
                is_reusable.then(|| families.into_iter().map(|(vocabulary, _)| vocabulary).collect()),
            ))
        });
        build.check().map_err(index_error)?;
        let (own, outer, vocabularies) = match numbered {
            Ok(numbered) => numbered,
            Err(_) => (RowTokens::alike(inner.num_rows())?, RowTokens::alike(outer.num_rows())?, None),
        };
        let keyed = keys.map(|keys| KeyDictionary::new(&own.keyed(keys), build)).transpose()?.map(
            |(dictionary, groups)| {
                let mut of_tree = vec![0; groups.count];
                groups
                    .of_row
                    .iter()
                    .zip(&own.lists.groups.of_row)
                    .for_each(|(&tree, &token)| of_tree[tree as usize] = token);
                (dictionary, GroupLists { starts: own.lists.starts.clone(), groups }, of_tree)
            },
        );
        Ok((Self { own, vocabularies, keyed }, outer))
    }

    /// `None` if this side needs new tokens for these rows.
    pub fn look_up(
        &self,
        tokens: &Tokens,
        (hand, outer): (Hand, &RecordBatch),
        build: &Build,
    ) -> Option<RowTokens> {
        let vocabularies = self.vocabularies.as_ref()?;
        let find = |at: usize| tokens.families[at].look_up(&vocabularies[at], hand, outer, build);
        let found = each_in_parallel(vocabularies.len(), build, find).ok()?;
        let families = Vec::from_iter(found.iter().zip(vocabularies.iter().map(Vocabulary::count)));
        RowTokens::new(outer.num_rows(), &families, tokens.tokenless.is_some()).ok()
    }

    /// The trees that each row is in.
    pub fn trees(&self) -> &GroupLists {
        self.keyed.as_ref().map_or(&self.own.lists, |(_, trees, _)| trees)
    }

    fn token_of(&self, tree: u32) -> u32 {
        self.keyed.as_ref().map_or(tree, |(.., of_tree)| of_tree[tree as usize])
    }

    /// A key's value for each of `rows`, in each of `trees`.
    pub fn values(&self, key: TokenKey, rows: &[u32], trees: &[u32]) -> ArrayRef {
        let places = rows.iter().zip(trees).map(|(&row, &tree)| (row, self.token_of(tree)));
        match key {
            TokenKey::Seen(_) if !self.own.has_several => Arc::new(UInt64Array::from(vec![0; rows.len()])),
            TokenKey::Seen(signature) => Arc::new(UInt64Array::from_iter_values(
                places.map(|(row, token)| self.own.seen(row, token, signature)),
            )),
            TokenKey::IsExact => Arc::new(UInt8Array::from_iter_values(
                rows.iter().map(|&row| self.own.is_exact[row as usize]),
            )),
            TokenKey::IsLast => Arc::new(UInt8Array::from_iter_values(
                places.map(|(_, token)| u8::from(token == self.own.last())),
            )),
        }
    }
}

/// The tokens of both sides of a round.
pub(crate) struct RoundTokens {
    inner: Arc<InnerTokens>,
    /// By inner position.
    tree_at: Arc<Vec<u32>>,
    outer: RowTokens,
    keyed: Option<GroupLists>,
}

impl RoundTokens {
    /// `keys` are the groups of the outer side's equality keys.
    pub(super) fn new(
        (inner, tree_at): (Arc<InnerTokens>, Arc<Vec<u32>>),
        outer: RowTokens,
        keys: Option<&Groups>,
        build: &Build,
    ) -> Result<Self> {
        let groups = inner
            .keyed
            .as_ref()
            .zip(keys)
            .map(|((dictionary, ..), keys)| dictionary.look_up(&outer.keyed(keys), build));
        let keyed =
            groups.transpose()?.map(|groups| GroupLists { starts: outer.lists.starts.clone(), groups });
        Ok(Self { inner, tree_at, outer, keyed })
    }

    /// The trees that each outer row searches.
    pub fn trees(&self) -> &GroupLists {
        self.keyed.as_ref().unwrap_or(&self.outer.lists)
    }

    /// A key's value for each outer row.
    pub(super) fn values(&self, key: TokenKey) -> ArrayRef {
        let (outer, rows) = (&self.outer, self.outer.is_exact.len());
        match key {
            TokenKey::Seen(signature) if self.inner.own.has_several => {
                let seen = |row| {
                    if outer.lists.of(row).len() > 1 { outer.seen(row, outer.last(), signature) } else { 0 }
                };
                Arc::new(UInt64Array::from_iter_values((0..rows as u32).map(seen)))
            }
            TokenKey::Seen(_) => Arc::new(UInt64Array::from(vec![0; rows])),
            TokenKey::IsExact => Arc::new(UInt8Array::from(outer.is_exact.clone())),
            TokenKey::IsLast => Arc::new(UInt8Array::from(vec![0; rows])),
        }
    }

    /// Those `pairs` whose rows share no earlier token than their tree's. `orders` have the row at each position.
    pub fn first_meetings(&self, pairs: &Pairs, [outer_order, inner_order]: [&[u32]; 2]) -> Pairs {
        let is_first = |&at: &u32| {
            let (outer, inner) = (pairs.outer[at as usize] as usize, pairs.inner[at as usize] as usize);
            let (token, others) =
                (self.inner.token_of(self.tree_at[inner]), self.outer.lists.of(outer_order[outer]));
            let mut earlier =
                self.inner.own.lists.of(inner_order[inner]).iter().take_while(|&&own| own < token);
            earlier.all(|own| others.binary_search(own).is_err())
        };
        pairs.select(&Vec::from_iter((0..pairs.len() as u32).filter(is_first)))
    }
}
