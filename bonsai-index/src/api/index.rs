//! Describes a tree, and builds it.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use bonsai_planner::internal::api::{Aabb, Datum, Reduction, Scalar, Volume};
use bonsai_planner::internal::{Fold, Folder, Held, Nature, folder, held};

use super::Error;
use super::arrays::{joined, read};
use crate::build::Build;
use crate::column::Values;
use crate::error::{Result, refuse};
use crate::lanes::WIDTH;
use crate::summary::Summaries;
use crate::tree::{LEAF_SIZES, Layout, Tree};

/// An immutable tree over some columns of record batches. It holds its own copy of them.
///
/// Clones share the tree, and any number of threads may query it at once.
#[derive(Clone)]
pub struct Index(pub(super) Arc<Built>);

pub(super) struct Built {
    pub tree: Tree,
    /// The keys come first.
    pub columns: Vec<(String, Held)>,
    /// Users' reductions. [`Fold::Foreign`] has a place in this list.
    pub folders: Vec<Arc<dyn Folder>>,
}

/// The description of a tree: its keys, its volume, and what else its nodes store.
///
/// | A column read as | May be of type |
/// | --- | --- |
/// | `f64` | Any float or integer |
/// | `i64` | Any integer, date, time, timestamp or duration |
/// | `bool` | Boolean |
/// | A shape | Structs or fixed-size lists, nested in any way, that hold the shape's numbers in order |
#[derive(Clone)]
pub struct IndexBuilder {
    keys: Vec<(String, Held)>,
    included: Vec<(String, Held)>,
    reductions: Vec<(String, Arc<dyn Folder>)>,
    volumes: Summaries,
    leaf_size: usize,
}

impl Index {
    /// A description with no columns yet.
    pub fn builder() -> IndexBuilder {
        let (keys, included, reductions) = Default::default();
        IndexBuilder { keys, included, reductions, volumes: Summaries::volumes::<Aabb>(), leaf_size: WIDTH }
    }

    /// How many rows it holds.
    pub fn rows(&self) -> usize {
        self.0.tree.layout.rows()
    }
}

impl IndexBuilder {
    /// A column that rows are grouped by. Nodes store its bounds, or a volume round its shapes.
    pub fn key<T: Datum>(mut self, column: &str) -> Self {
        self.keys.push((column.to_owned(), held::<T>()));
        self
    }

    /// A column that queries may read and nodes bound, but that rows are not grouped by.
    pub fn include<T: Datum>(mut self, column: &str) -> Self {
        self.included.push((column.to_owned(), held::<T>()));
        self
    }

    /// Includes a column, and stores a reduction of it for each node. Counts are always stored.
    pub fn store<T: Scalar>(mut self, column: &str, reduction: impl Reduction<T>) -> Self {
        self.reductions.push((column.to_owned(), folder(reduction)));
        self.include::<T>(column)
    }

    /// The volume round each node's shapes. It is [`Aabb`] unless set.
    pub fn volume<V: Volume>(self) -> Self {
        Self { volumes: Summaries::volumes::<V>(), ..self }
    }

    /// The most rows in a leaf, from 1 to 4096.
    pub fn leaf_size(self, leaf_size: usize) -> Self {
        Self { leaf_size, ..self }
    }

    /// Builds the tree, on Rayon's threads.
    ///
    /// # Errors
    ///
    /// If there is no key, a column is missing or of another type, or a shape is not valid.
    pub fn build(&self, batches: &[RecordBatch]) -> Result<Index, Error> {
        self.built(batches).map(|built| Index(Arc::new(built))).map_err(Error::of)
    }

    fn built(&self, batches: &[RecordBatch]) -> Result<Built> {
        if self.keys.is_empty() {
            refuse!("an index needs at least one key");
        }
        if !LEAF_SIZES.contains(&self.leaf_size) {
            let (least, most) = LEAF_SIZES.into_inner();
            refuse!("the leaf size must be from {least} to {most}, not {}", self.leaf_size);
        }
        let columns = self.columns()?;
        let column = |(name, held): &(String, Held)| {
            read(&joined(batches, name, *held)?, &format!("column {name}"), *held)
        };
        let values = columns.iter().map(column).collect::<Result<Vec<Values>>>()?;
        let keys = Vec::from_iter(&values[..columns.iter().filter(|one| self.keys.contains(one)).count()]);

        let (rows, build) =
            (batches.iter().map(RecordBatch::num_rows).sum(), Build { parallel: true, ..Build::default() });
        let ordered = Layout::order(rows, &keys, None, self.leaf_size, &build)?;
        let summaries = Vec::from_iter(columns.iter().map(|(name, held)| self.summaries(name, *held)));
        let folders = self.reductions.iter().map(|(_, folder)| Arc::clone(folder)).collect();
        Ok(Built { tree: Tree::new(&ordered, &values, Some(&summaries), &build)?, columns, folders })
    }

    fn summaries(&self, column: &str, held: Held) -> Summaries {
        let mut summaries = match held {
            Held::Scalar(_) => Summaries::interval(),
            Held::Solid(form) if form.nature() == Nature::Ray => Summaries::default(),
            Held::Solid(_) => self.volumes.clone(),
        };
        for (at, (_, folder)) in self.reductions.iter().enumerate().filter(|(_, (of, _))| of == column) {
            match folder.built_in() {
                Some(fold) => summaries.push(fold),
                None => summaries.push((Fold::Foreign(folder.name(), at), Arc::clone(folder))),
            }
        }
        summaries
    }

    fn columns(&self) -> Result<Vec<(String, Held)>> {
        let mut columns: Vec<(String, Held)> = Vec::new();
        for (name, held) in self.keys.iter().chain(&self.included) {
            match columns.iter().find(|(earlier, _)| earlier == name) {
                None => columns.push((name.clone(), *held)),
                Some((_, earlier)) if earlier == held => {}
                Some((_, earlier)) => {
                    refuse!("column {name} is read both as {} and as {}", earlier.name(), held.name());
                }
            }
        }
        Ok(columns)
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Index")
            .field("rows", &self.rows())
            .field("columns", &self.0.columns)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for IndexBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IndexBuilder")
            .field("keys", &self.keys)
            .field("included", &self.included)
            .finish_non_exhaustive()
    }
}
