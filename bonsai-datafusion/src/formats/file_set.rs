//! A table whose files a front end chooses. DataFusion's own listing has no `**`, and passes over files in silence.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{
    Constraints, DFSchema, Result, Statistics, internal_datafusion_err, project_schema,
};
use datafusion::datasource::listing::helpers::{expr_applicable_for_cols, filter_partitioned_file};
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchemaBuilder;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::prelude::SessionConfig;
use datafusion_datasource::compute_all_files_statistics;
use datafusion_datasource::file_scan_config::output_partitioning_from_partition_fields;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::Plan;
use crate::async_methods::scan_by;

/// Says which files a [`FileSet`] has. Two that choose the same files in the same way have the same debug text.
pub trait Lister: Debug + Send + Sync {
    /// Those that there are now, with their partition values. It may leave out any that fail the `filters` on those.
    fn list<'a>(
        &'a self,
        session: &'a dyn Session,
        filters: &'a [Expr],
    ) -> BoxFuture<'a, Result<Vec<PartitionedFile>>>;
}

type Described = (ObjectMeta, Arc<Statistics>, Option<LexOrdering>);

/// A [`ListingTable`] in all but its list of files.
#[derive(Debug)]
pub struct FileSet {
    table: ListingTable,
    lister: Box<dyn Lister>,
    described: Mutex<HashMap<Path, Described>>,
}

impl FileSet {
    /// The files must be in the store of the `table`'s first path.
    pub fn new(table: ListingTable, lister: Box<dyn Lister>) -> Self {
        Self { table, lister, described: Mutex::default() }
    }

    async fn with_statistics(
        &self,
        file: PartitionedFile,
        (session, store, schema): (&dyn Session, &Arc<dyn ObjectStore>, &SchemaRef),
    ) -> Result<PartitionedFile> {
        if !session.config().collect_statistics() {
            return Ok(file.with_statistics(Arc::new(Statistics::new_unknown(schema))));
        }
        let (meta, format) = (&file.object_meta, &self.table.options().format);
        let known = self.described.lock().get(&meta.location).filter(|known| known.0 == *meta).cloned();
        let (_, statistics, ordering) = match known {
            Some(known) => known,
            None => {
                let found = format.infer_stats_and_ordering(session, store, Arc::clone(schema), meta).await?;
                let described = (meta.clone(), Arc::new(found.statistics), found.ordering);
                self.described.lock().insert(meta.location.clone(), described.clone());
                described
            }
        };
        Ok(file.with_statistics(statistics).with_ordering(ordering))
    }

    /// Those that pass the filters on partition columns, which nothing else applies.
    async fn files(
        &self,
        session: &dyn Session,
        partitions: &[FieldRef],
        filters: &[Expr],
    ) -> Result<Vec<PartitionedFile>> {
        let names = Vec::from_iter(partitions.iter().map(|field| field.name().as_str()));
        let is_on_partitions = |filter: &&Expr| !names.is_empty() && expr_applicable_for_cols(&names, filter);
        let filters = Vec::from_iter(filters.iter().filter(is_on_partitions).cloned());
        let schema = DFSchema::try_from(Schema::new(partitions.to_vec()))?;
        let listed = self.lister.list(session, &filters).await?.into_iter();
        listed.filter_map(|file| filter_partitioned_file(file, &filters, &schema).transpose()).collect()
    }

    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        let (schema, options, config) = (self.schema(), self.table.options(), session.config());
        let (stored, partitions) =
            schema.fields().split_at(schema.fields().len() - options.table_partition_cols.len());
        let files = self.files(session, partitions, filters).await?;
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&schema, projection)?)));
        }
        let url = self
            .table
            .table_paths()
            .first()
            .ok_or_else(|| internal_datafusion_err!("a table has no path"))?;
        let store = session.runtime_env().object_store(url)?;
        let stored = Arc::new(Schema::new_with_metadata(stored.to_vec(), schema.metadata().clone()));
        let describing = Vec::from_iter(
            files.into_iter().map(|file| self.with_statistics(file, (session, &store, &stored))),
        );
        let files =
            stream::iter(describing).buffered(config.options().execution.meta_fetch_concurrency.get());
        let (groups, is_by_partition) =
            grouped(FileGroup::new(files.try_collect().await?), !partitions.is_empty(), config);
        let (mut groups, statistics) =
            compute_all_files_statistics(groups, Arc::clone(&schema), config.collect_statistics(), false)?;
        let orders = self.table.try_create_output_ordering(session.execution_props(), &groups)?;
        let sorts_groups = config.options().execution.split_file_groups_by_statistics && !is_by_partition;
        if let Some(order) = orders.first().filter(|_| sorts_groups) {
            let (split, most) = (
                FileScanConfig::split_groups_by_statistics_with_target_partitions,
                config.target_partitions(),
            );
            let sorted = split(&schema, &groups, order, most).ok().filter(|sorted| sorted.len() <= most);
            groups = sorted.unwrap_or(groups);
        }
        let partitioning =
            output_partitioning_from_partition_fields(&schema, &partitions.into(), groups.len());
        let columns =
            TableSchemaBuilder::from(&stored).with_table_partition_cols(partitions.to_vec()).build();
        let scan = FileScanConfigBuilder::new(url.object_store(), options.format.file_source(columns))
            .with_output_ordering(orders)
            .with_output_partitioning(partitioning.filter(|_| is_by_partition))
            .with_file_groups(groups)
            .with_constraints(self.constraints().cloned().unwrap_or_default())
            .with_statistics(statistics)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit);
        options.format.create_physical_plan(session, scan.build()).await
    }
}

/// With whether each partition's files are in one group, as `preserve_file_partitions` asks.
fn grouped(files: FileGroup, has_partitions: bool, config: &SessionConfig) -> (Vec<FileGroup>, bool) {
    let (least, most) = (config.options().optimizer.preserve_file_partitions, config.target_partitions());
    let by_partition = (has_partitions && least > 0).then(|| files.clone().group_by_partition_values(most));
    match by_partition.filter(|groups| groups.len() >= least) {
        Some(groups) => (groups, true),
        None => (files.split_files(most), false),
    }
}

#[async_trait]
impl TableProvider for FileSet {
    scan_by!(FileSet::plan_scan);

    async fn insert_into(&self, session: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        self.table.insert_into(session, input, operation).await
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        self.table.supports_filters_pushdown(filters)
    }

    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.table.constraints()
    }

    fn table_type(&self) -> TableType {
        self.table.table_type()
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.table.get_table_definition()
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.table.get_column_default(column)
    }
}

/// A table of files, of either kind.
#[derive(Clone, Copy)]
pub struct FileTable<'a> {
    pub(crate) table: &'a dyn TableProvider,
    /// It has the paths and the format. Only `table` may be scanned.
    pub listing: &'a ListingTable,
    pub(crate) lister: Option<&'a dyn Lister>,
}

impl<'a> FileTable<'a> {
    /// `None` for any other table.
    pub fn of(table: &'a dyn TableProvider) -> Option<Self> {
        Some(match table.downcast_ref::<FileSet>() {
            Some(set) => Self { table, listing: &set.table, lister: Some(&*set.lister) },
            None => Self { table, listing: table.downcast_ref()?, lister: None },
        })
    }

    pub(crate) async fn files(self, session: &dyn Session) -> Result<Vec<ObjectMeta>> {
        if let Some(lister) = self.lister {
            return Ok(lister.list(session, &[]).await?.into_iter().map(|file| file.object_meta).collect());
        }
        let mut files = Vec::new();
        for url in self.listing.table_paths() {
            let store = session.runtime_env().object_store(url)?;
            let listed =
                url.list_all_files(session, store.as_ref(), &self.listing.options().file_extension).await?;
            files.extend(listed.try_collect::<Vec<_>>().await?);
        }
        Ok(files)
    }
}
