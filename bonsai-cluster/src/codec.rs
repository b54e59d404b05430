//! Bonsai's operators as bytes.

use std::sync::{Arc, OnceLock};

use bonsai_datafusion::internal::{Recipe, Routes};
use datafusion::common::{Result, internal_datafusion_err, internal_err, not_impl_err};
use datafusion::datasource::physical_plan::ParquetSource;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use prost::Message;

use crate::Plan;
use crate::cells::{BonsaiCellsExec, Job, Side};
use crate::messages::{CellJob, Join, Map, Node, Operator, Parquet, Task};

#[derive(Debug)]
pub(crate) struct Codec;

impl PhysicalExtensionCodec for Codec {
    fn try_encode(
        &self,
        plan: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let operator = match Recipe::of(&plan)? {
            Some(Recipe::Join { .. }) => Operator::Join(Join::of(&plan)?),
            Some(Recipe::Parquet { predicates, counts, limited }) => {
                let predicates = predicates.iter().map(|test| converter.physical_expr_to_proto(test, self));
                Operator::Parquet(Parquet { predicates: predicates.collect::<Result<_>>()?, counts, limited })
            }
            Some(Recipe::Count) => Operator::Count(()),
            None => match plan.downcast_ref() {
                Some(cells) => Operator::Cells(encoded(cells)?),
                None => return not_impl_err!("{} cannot be sent", plan.name()),
            },
        };
        bytes.extend(Node { operator: Some(operator) }.encode_to_vec());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let node = Node::decode(bytes).map_err(|error| internal_datafusion_err!("{error}"))?;
        let scan = inputs.first().and_then(|input| input.downcast_ref::<DataSourceExec>());
        let recipe =
            match (node.operator, scan.and_then(DataSourceExec::downcast_to_file_source::<ParquetSource>)) {
                (Some(Operator::Join(join)), _) => join.recipe(context)?,
                (Some(Operator::Cells(cells)), _) => return decoded(cells, inputs, context),
                (Some(Operator::Parquet(Parquet { predicates, counts, limited })), Some((files, _))) => {
                    let schema = files.file_source().table_schema().table_schema();
                    let decoding = PhysicalPlanDecodeContext::new(context, self);
                    let predicates = predicates
                        .iter()
                        .map(|test| converter.proto_to_physical_expr(test, schema, &decoding));
                    Recipe::Parquet { predicates: predicates.collect::<Result<_>>()?, counts, limited }
                }
                (Some(Operator::Count(())), _) => Recipe::Count,
                _ => return internal_err!("a Bonsai operator is incomplete"),
            };
        recipe.make(inputs, context.session_config().options())
    }
}

fn encoded(cells: &BonsaiCellsExec) -> Result<CellJob> {
    let (partitions, tasks) = match &cells.job {
        Job::Census => (None, Vec::new()),
        Job::Route { routes, partitions, .. } => {
            let tasks = routes.get().into_iter().flatten().map(|routes| Task { cells: routes.cells.clone() });
            (Some(*partitions as u64), tasks.collect())
        }
    };
    let (join, map) = (Some(cells.side.join.clone()), Some(Map::of(cells.side.locator.map())?));
    Ok(CellJob { join, map, partitions, tasks })
}

fn decoded(cells: CellJob, inputs: &[Plan], context: &TaskContext) -> Result<Plan> {
    let (CellJob { join: Some(join), map: Some(map), partitions, tasks }, [input]) = (cells, inputs) else {
        return internal_err!("a Bonsai operator is incomplete");
    };
    let locator = Arc::new(join.cells(context)?.locator(map.read()?)?);
    let routes = Vec::from_iter(tasks.into_iter().map(|Task { cells }| Routes { cells, rows: 0 }));
    let routes = Arc::new(if routes.is_empty() { OnceLock::new() } else { routes.into() });
    let job = partitions.map_or(Job::Census, |count| Job::Route {
        router: None,
        routes,
        partitions: count as usize,
    });
    Ok(Arc::new(BonsaiCellsExec::new(Arc::clone(input), Side { join, locator }, job)))
}
