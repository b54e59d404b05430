//! Tree specs: the variants of a tree's nodes, and what each stores about its subtree.

use std::fmt::Write;

use crate::analysis::Known;
use crate::expr::Field;
use crate::ops::{Arena, PLANE_FIELDS};
use crate::reducer::Reducer;
use crate::summary::Summary;

#[derive(Debug, Clone)]
pub struct TreeSpec {
    pub name: String,
    pub variants: Vec<Variant>,
    /// As the outer side of a product, it is descended to its elements before the inner side is.
    pub is_opened_first: bool,
}

#[derive(Debug, Clone)]
pub struct Variant {
    pub name: String,
    pub content: Content,
    /// What the content is called in printed programs.
    pub binding: String,
    pub annotations: Vec<Annotation>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// One element of the set.
    Element,
    /// Several elements of the set.
    Elements,
    Children,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Annotation {
    /// One that rules read. A reduction is written as what it computes.
    Summary(Field, Summary),
    /// The number of elements.
    Count,
    Reduction(Reducer),
}

impl Variant {
    pub fn new(name: &str, content: Content, binding: &str) -> Self {
        Self { name: name.to_owned(), content, binding: binding.to_owned(), annotations: Vec::new() }
    }

    pub fn with(mut self, annotations: impl IntoIterator<Item = Annotation>) -> Self {
        self.annotations.extend(annotations);
        self
    }

    pub(crate) fn has(&self, annotation: Annotation) -> bool {
        self.annotations.contains(&annotation)
    }

    /// What such a node has in hand for a field.
    pub(crate) fn knows(&self, field: Field) -> Known {
        let of_field = self.annotations.iter().filter_map(|annotation| match *annotation {
            Annotation::Summary(of, summary) if of == field => Some(summary),
            _ => None,
        });
        Known::Summaries(of_field.collect())
    }
}

impl TreeSpec {
    pub fn new(name: &str, variants: Vec<Variant>) -> Self {
        Self { name: name.to_owned(), variants, is_opened_first: false }
    }

    pub fn display(&self, arena: &Arena) -> String {
        let mut text = format!("tree {} =", self.name);
        for Variant { name, content, binding, annotations } in &self.variants {
            let _ = write!(text, "\n| {name}({binding})");
            if *content != Content::Children {
                let _ = write!(text, " with data = {binding}");
            }
            let (mut reductions, mut box_fields) = (Vec::new(), 0);
            for &annotation in annotations {
                match annotation {
                    // A box is printed once, at the last of its fields, which has the shape's name.
                    Annotation::Summary(_, Summary::BOX) if (box_fields + 1) % PLANE_FIELDS.len() != 0 => {}
                    Annotation::Summary(field, summary) => {
                        text += &format!("\n    with {}", summary.describe(arena.field_name(field)));
                    }
                    Annotation::Count => reductions.push("count".to_owned()),
                    Annotation::Reduction(reducer) => reductions.push(reducer.display(arena)),
                }
                box_fields += usize::from(matches!(annotation, Annotation::Summary(_, Summary::BOX)));
            }
            if !reductions.is_empty() {
                let _ = write!(text, "\n    with {}", reductions.join(", "));
            }
        }
        text
    }
}
