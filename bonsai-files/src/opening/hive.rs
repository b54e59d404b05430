//! The columns that a file's path gives it: those of folders such as `year=2024`, and the path itself.

use std::borrow::Cow;

use datafusion::arrow::compute::kernels::cast_utils::Parser;
use datafusion::arrow::datatypes::{DataType, Date32Type};
use datafusion::common::{Result, ScalarValue, plan_datafusion_err};
use percent_encoding::percent_decode_str;

use super::place::Found;
use crate::cells::plain_whole;

const NULL_VALUE: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Debug, Clone, Default)]
pub(crate) struct Hive {
    pub is_off: bool,
    /// Whether the folders before the first wildcard count too.
    pub reads_whole_path: bool,
    /// Whether a column may be of whole numbers or dates. Otherwise each is text, as in DataFusion.
    pub finds_types: bool,
    /// The name of the column that holds each row's file.
    pub filename: Option<String>,
}

impl Hive {
    fn pairs<'a>(&self, file: &'a Found) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> + use<'a> {
        let path = if self.reads_whole_path { &file.shown } else { &file.shown[file.root_bytes..] };
        let folders = path.rsplit_once('/').filter(|_| !self.is_off).map_or("", |(folders, _)| folders);
        let pairs =
            folders.split('/').filter_map(|folder| folder.split_once('=')).filter(|(key, _)| !key.is_empty());
        pairs.map(|(key, value)| (key, percent_decode_str(value).decode_utf8().unwrap_or(value.into())))
    }

    /// `None` for NULL.
    fn text<'a>(&self, file: &'a Found, column: &str) -> Option<Cow<'a, str>> {
        if self.filename.as_deref() == Some(column) {
            return Some(file.shown.as_str().into());
        }
        let (_, value) = self.pairs(file).filter(|(key, _)| *key == column).last()?;
        // DuckDB writes the other.
        (value != NULL_VALUE && !(self.finds_types && value == "NULL")).then_some(value)
    }

    pub(super) fn columns(&self, files: &[Found]) -> Vec<(String, DataType)> {
        let mut names: Vec<&str> = Vec::new();
        for (key, _) in files.iter().flat_map(|file| self.pairs(file)) {
            names.extend((!names.contains(&key)).then_some(key));
        }
        let column = |name: &str| {
            let are_all = |test: fn(&str) -> bool| {
                self.finds_types
                    && files.iter().filter_map(|file| self.text(file, name)).all(|text| test(&text))
            };
            let data_type = match () {
                () if are_all(|text| plain_whole(text).is_some()) => DataType::Int64,
                () if are_all(|text| text.len() == 10 && Date32Type::parse(text).is_some()) => {
                    DataType::Date32
                }
                () => text_type(),
            };
            (name.to_owned(), data_type)
        };
        names
            .into_iter()
            .map(column)
            .chain(self.filename.clone().map(|name| (name, DataType::Utf8)))
            .collect()
    }

    /// Whether its first folders are those of the `columns`, in their order.
    pub(super) fn is_aligned(file: &Found, columns: &[(String, DataType)]) -> bool {
        let keys =
            file.shown[file.root_bytes..].split('/').map(|folder| folder.split_once('=').map(|(key, _)| key));
        keys.take(columns.len()).eq(columns.iter().map(|(name, _)| Some(name.as_str())))
    }

    pub(super) fn values(&self, file: &Found, columns: &[(String, DataType)]) -> Result<Vec<ScalarValue>> {
        let value = |(name, data_type): &(String, DataType)| match self.text(file, name) {
            None => ScalarValue::try_new_null(data_type),
            Some(text) => ScalarValue::try_from_string(text.into_owned(), data_type).map_err(|_| {
                plan_datafusion_err!(
                    "the path '{}' gives column {name} a value that is no {data_type}",
                    file.shown
                )
            }),
        };
        columns.iter().map(value).collect()
    }
}

/// That of DataFusion's partition columns.
pub(super) fn text_type() -> DataType {
    DataType::Dictionary(Box::new(DataType::UInt16), Box::new(DataType::Utf8))
}
