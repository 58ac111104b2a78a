//! `/admin/export` and `/admin/import`: a backup's records, a page at a time, for a store that only the relay can open.

use crate::admin_api::{Done, Imported};
use crate::audit::audit;
use crate::http::api::{Answer, ok};
use crate::http::node::Node;
use crate::http::reply::Refusal;
use crate::http::request::{Request, body, json, parameter};
use hyper::{StatusCode, Uri};
use std::net::IpAddr;
use tofu_relay_store::StoreError;
use tofu_relay_store::backup::{self, Batch, Effect, ExportError};

const MAX_BATCH_BYTES: usize = 4 << 20;
const MAX_BATCH_RECORDS: usize = 1000;

pub async fn export(node: &Node, uri: &Uri, address: IpAddr) -> Answer {
    let cursor: Option<String> = parameter(uri, "cursor")?;
    let after_loss = parameter(uri, "after_loss")?.unwrap_or(false);
    if cursor.is_none() {
        // This renews the lease, which is what notices a loss that has only just happened.
        node.cluster.is_sure_of_keys().await;
        audit!("export", %address);
    }
    match backup::export(&node.store, cursor.as_deref(), after_loss).await {
        Ok(page) => ok(page),
        Err(lost @ ExportError::DataLost) => Err(Refusal::new(StatusCode::CONFLICT, "DATA_LOST", lost.to_string())),
        Err(ExportError::Store(StoreError::Setup(bad_cursor))) => Err(Refusal::bad_request(bad_cursor)),
        Err(ExportError::Store(error)) => Err(error.into()),
    }
}

pub async fn import(node: &Node, request: Request, address: IpAddr) -> Answer {
    let batch: Batch = json(&body(request, MAX_BATCH_BYTES).await?)?;
    if batch.records.len() > MAX_BATCH_RECORDS {
        return Err(Refusal::bad_request(format!("A batch has at most {MAX_BATCH_RECORDS} records")));
    }
    for record in &batch.records {
        record.check(node.cluster.now()).map_err(|fault| Refusal::bad_request(format!("In {record}, {fault}")))?;
    }
    let effects = backup::import(&node.store, &batch).await?;
    if !batch.dry_run {
        // The renewal brings the import's request to reread, and a lone node renews only twice a minute.
        node.cluster.renewals.ask();
        audit!("import", records = batch.records.len(), %address);
        for (record, _) in batch.records.iter().zip(&effects).filter(|(_, effect)| **effect == Effect::Overwritten) {
            audit!("overwritten", %record, %address);
        }
    }
    ok(Imported { effects })
}

pub async fn finish(node: &Node, address: IpAddr) -> Answer {
    node.store.run(&backup::end_grace_period()).await?;
    audit!("import_finished", %address);
    ok(Done { ok: true })
}
