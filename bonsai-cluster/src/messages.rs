//! What processes send each other of Bonsai's operators.

use std::io::Cursor;

use bonsai_datafusion::internal::{CellMap, Cells, Cuts, Recipe};
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::execution::TaskContext;
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};
use datafusion_proto::protobuf::PhysicalExprNode;
use prost::{Message, Oneof};

use crate::Plan;

#[derive(Clone, Message)]
pub(crate) struct Node {
    #[prost(oneof = "Operator", tags = "1, 2, 3, 4")]
    pub operator: Option<Operator>,
}

#[derive(Clone, Oneof)]
pub(crate) enum Operator {
    #[prost(message, tag = "1")]
    Join(Join),
    #[prost(message, tag = "2")]
    Parquet(Parquet),
    #[prost(message, tag = "3")]
    Count(()),
    #[prost(message, tag = "4")]
    Cells(CellJob),
}

#[derive(Clone, Message)]
pub(crate) struct Join {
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

impl Join {
    pub fn of(plan: &Plan) -> Result<Self> {
        let Some(Recipe::Join { origin, fuses, limited, not_fused, partitions }) = Recipe::of(plan)? else {
            return internal_err!("{} is no join", plan.name());
        };
        let origin = physical_plan_to_bytes(origin)?.into();
        Ok(Self { origin, fuses, limited, not_fused, partitions: partitions as u64 })
    }

    pub fn recipe(&self, context: &TaskContext) -> Result<Recipe> {
        let Self { origin, fuses, limited, not_fused, partitions } = self.clone();
        let origin = physical_plan_from_bytes(&origin, context)?;
        Ok(Recipe::Join { origin, fuses, limited, not_fused, partitions: partitions as usize })
    }

    /// Every process makes them from these same bytes, and so finds the same keys.
    pub fn cells(&self, context: &TaskContext) -> Result<Cells> {
        Cells::new(self.recipe(context)?, context.session_config().options())
    }
}

#[derive(Clone, Message)]
pub(crate) struct Parquet {
    #[prost(message, repeated, tag = "1")]
    pub predicates: Vec<PhysicalExprNode>,
    #[prost(bool, tag = "2")]
    pub counts: bool,
    #[prost(bool, tag = "3")]
    pub limited: bool,
}

#[derive(Clone, Message)]
pub(crate) struct CellJob {
    #[prost(message, optional, tag = "1")]
    pub join: Option<Join>,
    #[prost(message, optional, tag = "2")]
    pub map: Option<Map>,
    /// `None` for a census.
    #[prost(uint64, optional, tag = "3")]
    pub partitions: Option<u64>,
    #[prost(message, repeated, tag = "4")]
    pub tasks: Vec<Task>,
}

#[derive(Clone, Message)]
pub(crate) struct Task {
    #[prost(uint32, repeated, tag = "1")]
    pub cells: Vec<u32>,
}

#[derive(Clone, Message)]
pub(crate) struct Map {
    #[prost(bool, tag = "1")]
    is_right: bool,
    #[prost(uint64, repeated, tag = "2")]
    splits: Vec<u64>,
    #[prost(bytes = "vec", tag = "3")]
    keys: Vec<u8>,
    #[prost(double, repeated, tag = "4")]
    limits: Vec<f64>,
    /// Each in Arrow's stream format.
    #[prost(bytes = "vec", repeated, tag = "5")]
    landmarks: Vec<Vec<u8>>,
}

impl Map {
    pub fn of(map: &CellMap) -> Result<Self> {
        let write = |values: &ArrayRef| {
            let batch = RecordBatch::try_from_iter([("value", ArrayRef::clone(values))])?;
            let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
            writer.write(&batch)?;
            writer.into_inner()
        };
        let Cuts { keys, limits } = map.cuts.clone();
        let (splits, landmarks) = (map.splits.iter().map(|&key| key as u64), map.landmarks.iter().map(write));
        Ok(Self {
            is_right: map.side == 1,
            splits: splits.collect(),
            keys,
            limits,
            landmarks: landmarks.collect::<Result<_, _>>()?,
        })
    }

    pub fn read(self) -> Result<CellMap> {
        let read = |bytes: Vec<u8>| {
            let batch = StreamReader::try_new(Cursor::new(bytes), None)?.next();
            Ok(batch
                .ok_or_else(|| internal_datafusion_err!("a join's landmarks are missing"))??
                .remove_column(0))
        };
        Ok(CellMap {
            side: usize::from(self.is_right),
            splits: self.splits.into_iter().map(|key| key as usize).collect(),
            cuts: Cuts { keys: self.keys, limits: self.limits },
            landmarks: self.landmarks.into_iter().map(read).collect::<Result<_>>()?,
        })
    }
}
