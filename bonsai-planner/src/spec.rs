//! Tree specs: the variants of a tree's nodes, and what each stores about its subtree.

use std::fmt::Write;

use crate::analysis::Known;
use crate::expr::Field;
use crate::ops::{Arena, PLANE_FIELDS};
use crate::reducer::Reducer;
use crate::space::Form;

#[derive(Debug, Clone)]
pub struct TreeSpec {
    pub name: String,
    pub variants: Vec<Variant>,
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
    /// The interval of a field's numbers, and the kinds of its values.
    Bounds(Field),
    /// The box round a shape in the plane. This is the last of its [`PLANE_FIELDS`], which are consecutive.
    Volume(Field),
    /// A volume of this form round a solid.
    Enclosure(Field, Form),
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
        let known = self.annotations.iter().find_map(|&annotation| match annotation {
            Annotation::Bounds(bounded) if bounded == field => Some(Known::Bounds),
            Annotation::Volume(last) if last.side == field.side => (field.column
                ..field.column + PLANE_FIELDS.len())
                .contains(&last.column)
                .then_some(Known::Bounds),
            Annotation::Enclosure(enclosed, form) if enclosed == field => Some(Known::Volume(form)),
            _ => None,
        });
        known.unwrap_or(Known::Nothing)
    }
}

impl TreeSpec {
    pub fn new(name: &str, variants: Vec<Variant>) -> Self {
        Self { name: name.to_owned(), variants }
    }

    pub fn display(&self, arena: &Arena) -> String {
        let mut text = format!("tree {} =", self.name);
        for Variant { name, content, binding, annotations } in &self.variants {
            let _ = write!(text, "\n| {name}({binding})");
            if *content != Content::Children {
                let _ = write!(text, " with data = {binding}");
            }
            let mut reductions = Vec::new();
            for annotation in annotations {
                match annotation {
                    Annotation::Bounds(field) => {
                        let _ = write!(text, "\n    with {0} in [{0}.lo, {0}.hi]", arena.field_name(*field));
                    }
                    Annotation::Volume(field) => {
                        let corners = "{}.xmin.lo, {}.ymin.lo, {}.xmax.hi, {}.ymax.hi";
                        let name = arena.field_name(*field);
                        let _ = write!(text, "\n    with {name} in Box({})", corners.replace("{}", name));
                    }
                    Annotation::Enclosure(field, form) => {
                        let _ =
                            write!(text, "\n    with {0} in {0}.{1}", arena.field_name(*field), form.name());
                    }
                    Annotation::Count => reductions.push("count".to_owned()),
                    Annotation::Reduction(reducer) => reductions.push(reducer.display(arena)),
                }
            }
            if !reductions.is_empty() {
                let _ = write!(text, "\n    with {}", reductions.join(", "));
            }
        }
        text
    }
}
