//! The values of a statement's parameters, for one run.

use datafusion::common::metadata::{FieldMetadata, ScalarAndMetadata};
use datafusion::common::{ParamValues, ScalarValue};

/// Values, and the parameters that they are for.
#[derive(Debug, Clone, Default)]
pub struct Arguments {
    /// Each value's name, without its `$`. With none, they are numbered from 1.
    pub names: Option<Vec<String>>,
    /// None has metadata.
    pub values: Vec<ScalarValue>,
}

impl Arguments {
    /// `None` if a value has metadata, which a kept plan could not follow.
    pub(crate) fn of(values: &ParamValues) -> Option<Self> {
        let plain = |value: &ScalarAndMetadata| value.metadata.is_none().then(|| value.value.clone());
        match values {
            ParamValues::List(list) => {
                Some(Self { names: None, values: list.iter().map(plain).collect::<Option<_>>()? })
            }
            ParamValues::Map(map) => {
                let mut names = Vec::from_iter(map.keys().cloned());
                names.sort();
                let values = names.iter().map(|name| plain(&map[name])).collect::<Option<_>>()?;
                Some(Self { names: Some(names), values })
            }
        }
    }

    fn name(&self, place: usize) -> String {
        self.names.as_ref().map_or_else(|| (place + 1).to_string(), |names| names[place].clone())
    }

    /// `id` is a placeholder's, with its `$`.
    pub(super) fn place_of(&self, id: &str) -> Option<usize> {
        (0..self.values.len()).find(|&place| id.get(1..) == Some(&self.name(place)))
    }

    /// For DataFusion. `metadata` is given each value's place.
    pub(crate) fn with(&self, metadata: impl Fn(usize) -> Option<FieldMetadata>) -> ParamValues {
        let named = |(place, value): (usize, &ScalarValue)| {
            (self.name(place), ScalarAndMetadata::new(value.clone(), metadata(place)))
        };
        ParamValues::Map(self.values.iter().enumerate().map(named).collect())
    }
}
