//! Bonsai's operators as bytes.

use bonsai_datafusion::internal::Recipe;
use datafusion::common::{Result, internal_datafusion_err, internal_err, not_impl_err};
use datafusion::datasource::physical_plan::ParquetSource;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::PhysicalExprNode;
use prost::{Message, Oneof};

use crate::Plan;

#[derive(Clone, Message)]
struct Node {
    #[prost(oneof = "Operator", tags = "1, 2, 3")]
    operator: Option<Operator>,
}

#[derive(Clone, Oneof)]
enum Operator {
    #[prost(message, tag = "1")]
    Join(Join),
    #[prost(message, tag = "2")]
    Parquet(Parquet),
    #[prost(message, tag = "3")]
    Count(()),
}

#[derive(Clone, Message)]
struct Join {
    #[prost(bytes = "vec", tag = "1")]
    origin: Vec<u8>,
    #[prost(bool, tag = "2")]
    fuses: bool,
    #[prost(bool, tag = "3")]
    limited: bool,
    #[prost(uint64, tag = "4")]
    partitions: u64,
    #[prost(string, optional, tag = "5")]
    not_fused: Option<String>,
}

#[derive(Clone, Message)]
struct Parquet {
    #[prost(message, repeated, tag = "1")]
    predicates: Vec<PhysicalExprNode>,
    #[prost(bool, tag = "2")]
    counts: bool,
}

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
            Some(Recipe::Join { origin, fuses, limited, not_fused, partitions }) => {
                let origin = physical_plan_to_bytes(origin)?.into();
                Operator::Join(Join { origin, fuses, limited, not_fused, partitions: partitions as u64 })
            }
            Some(Recipe::Parquet { predicates, counts }) => {
                let predicates = predicates.iter().map(|test| converter.physical_expr_to_proto(test, self));
                Operator::Parquet(Parquet { predicates: predicates.collect::<Result<_>>()?, counts })
            }
            Some(Recipe::Count) => Operator::Count(()),
            None => return not_impl_err!("{} cannot be sent", plan.name()),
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
                (Some(Operator::Join(Join { origin, fuses, limited, not_fused, partitions })), _) => {
                    let origin = physical_plan_from_bytes(&origin, context)?;
                    Recipe::Join { origin, fuses, limited, not_fused, partitions: partitions as usize }
                }
                (Some(Operator::Parquet(Parquet { predicates, counts })), Some((files, _))) => {
                    let schema = files.file_source().table_schema().table_schema();
                    let decoding = PhysicalPlanDecodeContext::new(context, self);
                    let predicates = predicates
                        .iter()
                        .map(|test| converter.proto_to_physical_expr(test, schema, &decoding));
                    Recipe::Parquet { predicates: predicates.collect::<Result<_>>()?, counts }
                }
                (Some(Operator::Count(())), _) => Recipe::Count,
                _ => return internal_err!("a Bonsai operator is incomplete"),
            };
        recipe.make(inputs, context.session_config().options())
    }
}
