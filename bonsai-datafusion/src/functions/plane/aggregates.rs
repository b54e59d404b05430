//! Aggregates of geometry. A group that has only NULLs gives NULL.
//!
//! All but the extent are `array_agg` with a last step, so ORDER BY, DISTINCT, spilling and merging are DataFusion's own.

use std::sync::Arc;

use bonsai_index::internal::Extent;
use datafusion::arrow::array::{ArrayRef, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err, plan_err};
use datafusion::functions_aggregate::array_agg::ArrayAgg;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature,
};

use super::column::{as_wkb, native_type};
use super::construct::Gathering;
use super::function::item_of;
use super::geometries::extent_of;
use super::georeference::Georeference;
use super::rectangles::write_envelope;
use crate::eval::{is_text, plain_type};
use crate::functions::SIGNATURE;

/// In the error for an aggregate that is given a list.
pub(crate) const NOT_A_LIST: &str = "takes a geometry from each row, and not a list";

/// No function has an alias, so that each name can be left to a user's function.
pub(crate) fn plane_aggregates() -> impl Iterator<Item = Arc<AggregateUDF>> {
    let kinds: [(&[&str], _); 4] = [
        (&["st_union_agg", "st_union_aggr"], Some(Gathering::Union)),
        (&["st_collect_agg"], Some(Gathering::Collect)),
        (&["st_makeline_agg"], Some(Gathering::MakeLine)),
        (&["st_extent", "st_envelope_agg", "st_envelope_aggr"], None),
    ];
    let all = kinds
        .into_iter()
        .flat_map(|(names, gathering)| names.iter().map(move |&name| PlaneAggregate { name, gathering }));
    all.map(|aggregate| Arc::new(aggregate.into()))
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct PlaneAggregate {
    name: &'static str,
    /// `None` for the extent.
    gathering: Option<Gathering>,
}

impl PlaneAggregate {
    pub fn check_source(&self, field: &Field) -> Result<()> {
        match self.gathering {
            None | Some(Gathering::Union) => Georeference::of(field).check_is_planar(self.name, field.name()),
            Some(_) => Ok(()),
        }
    }
}

impl AggregateUDFImpl for PlaneAggregate {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        match types {
            [DataType::Null] => Ok(vec![DataType::BinaryView]),
            [given] if is_text(plain_type(given)) || given.is_nested() => Ok(vec![plain_type(given).clone()]),
            _ => plan_err!("{} takes one geometry", self.name),
        }
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::BinaryView)
    }

    fn return_field(&self, fields: &[FieldRef]) -> Result<FieldRef> {
        let [field] = fields else { return plan_err!("{} takes one geometry", self.name) };
        if item_of(field).is_some() {
            return plan_err!("{} {NOT_A_LIST}", self.name);
        }
        native_type(field).and(self.check_source(field))?;
        Ok(Arc::new(Georeference::of(field).wkb_field(self.name)))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        match self.gathering {
            Some(_) => ArrayAgg::default().state_fields(args),
            None => Ok(vec![Arc::new(Field::new(
                format_state_name(args.name, "extent"),
                DataType::BinaryView,
                true,
            ))]),
        }
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        match self.gathering {
            Some(_) => AggregateOrderSensitivity::HardRequirement,
            None => AggregateOrderSensitivity::Insensitive,
        }
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let field = Arc::clone(&args.expr_fields[0]);
        Ok(match self.gathering {
            Some(gathering) => {
                Box::new(Listed { lists: ArrayAgg::default().accumulator(args)?, gathering, field })
            }
            None => Box::new(Enclosing { extent: None, field }),
        })
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        self.gathering.is_some() && ArrayAgg::default().groups_accumulator_supported(args)
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        let Some(gathering) = self.gathering else {
            return internal_err!("{} has no grouped form", self.name);
        };
        let field = Arc::clone(&args.expr_fields[0]);
        Ok(Box::new(Listed { lists: ArrayAgg::default().create_groups_accumulator(args)?, gathering, field }))
    }
}

#[derive(Debug)]
struct Listed<A> {
    lists: A,
    gathering: Gathering,
    field: FieldRef,
}

impl Accumulator for Listed<Box<dyn Accumulator>> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.lists.update_batch(values)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(
            &self.gathering.of_lists(&self.field, &self.lists.evaluate()?.to_array()?)?,
            0,
        )
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.lists.size()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.lists.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.lists.merge_batch(states)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.lists.retract_batch(values)
    }

    fn supports_retract_batch(&self) -> bool {
        self.lists.supports_retract_batch()
    }
}

impl GroupsAccumulator for Listed<Box<dyn GroupsAccumulator>> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.lists.update_batch(values, groups, filter, count)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        self.gathering.of_lists(&self.field, &self.lists.evaluate(emit_to)?)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.lists.state(emit_to)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.lists.merge_batch(states, groups, count)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        self.lists.convert_to_state(values, filter)
    }

    fn size(&self) -> usize {
        self.lists.size()
    }
}

/// Its state is its result so far.
#[derive(Debug)]
struct Enclosing {
    extent: Option<Extent>,
    field: FieldRef,
}

impl Enclosing {
    fn add(&mut self, field: &Field, shapes: &ArrayRef) -> Result<()> {
        for wkb in as_wkb(field, shapes)?.iter().flatten() {
            self.extent = self.extent.into_iter().chain(extent_of(wkb)?).reduce(Extent::union);
        }
        Ok(())
    }
}

impl Accumulator for Enclosing {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&Arc::clone(&self.field), &values[0])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let mut wkb = Vec::new();
        self.extent.into_iter().for_each(|extent| write_envelope(extent, &mut wkb));
        Ok(ScalarValue::BinaryView(self.extent.and(Some(wkb))))
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.add(&Georeference::default().wkb_field("extent"), &states[0])
    }
}
