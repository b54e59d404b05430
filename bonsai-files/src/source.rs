//! A scan of files that are surveyed.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileOpenFuture, FileOpener, FileScanConfig, FileSource};
use datafusion::datasource::projection::{ProjectionOpener, SplitProjection};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::object_store::ObjectStore;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::StreamExt;

use crate::location::Store;
use crate::request::Request;
use crate::surveyor::Surveyor;

#[derive(Clone)]
pub(crate) struct TextSource {
    surveyor: Surveyor,
    table: TableSchema,
    projection: SplitProjection,
    batch_size: usize,
    metrics: ExecutionPlanMetricsSet,
}

impl TextSource {
    pub fn new(surveyor: Surveyor, table: TableSchema) -> Self {
        let (projection, metrics) = (SplitProjection::unprojected(&table), ExecutionPlanMetricsSet::new());
        Self { surveyor, table, projection, batch_size: 1, metrics }
    }
}

impl FileSource for TextSource {
    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        config: &FileScanConfig,
        _: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        let (all, wanted) = (self.table.file_schema(), &self.projection.file_indices);
        let positions = self.surveyor.options.listed.is_some().then(|| (all.fields().len(), wanted.clone()));
        let has_given_types = positions.is_some() || !self.surveyor.options.types.is_empty();
        let request = Request {
            schema: Arc::new(all.project(wanted)?),
            positions,
            has_given_types,
            batch_size: self.batch_size,
        };
        let store = Store::at(&config.object_store_url, store);
        ProjectionOpener::try_new(
            self.projection.clone(),
            Arc::new(Opener { surveyor: self.surveyor.clone(), store, request }),
            all,
        )
    }

    fn table_schema(&self) -> &TableSchema {
        &self.table
    }

    fn with_batch_size(&self, batch_size: usize) -> Arc<dyn FileSource> {
        Arc::new(Self { batch_size, ..self.clone() })
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        Some(&self.projection.source)
    }

    fn try_pushdown_projection(&self, more: &ProjectionExprs) -> Result<Option<Arc<dyn FileSource>>> {
        let projection =
            SplitProjection::new(self.table.file_schema(), &self.projection.source.try_merge(more)?);
        Ok(Some(Arc::new(Self { projection, ..self.clone() })))
    }

    fn supports_repartitioning(&self) -> bool {
        false
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        &self.metrics
    }

    fn file_type(&self) -> &str {
        self.surveyor.syntax.name()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.projection.source.iter(), visit)
    }
}

#[derive(Clone)]
struct Opener {
    surveyor: Surveyor,
    store: Store,
    request: Request,
}

impl FileOpener for Opener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let Self { surveyor, store, request } = self.clone();
        Ok(Box::pin(async move { Ok(surveyor.read(&store, &file.object_meta, request).await?.boxed()) }))
    }
}
