//! `/admin/export` and `/admin/import`: a backup's records, a page at a time, for a store that only the relay can open.

use crate::admin_api::{Done, Error, Imported};
use crate::extract::{Admin, Body, Client, Query, Reply};
use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::StoreError;
use tofu_relay_store::backup::{self, Batch, Effect, ExportError, Page};
use tofu_relay_store::history::AuditEvent;
use utoipa::IntoParams;

const MAX_BATCH_BYTES: usize = 4 << 20;
const MAX_BATCH_RECORDS: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Export {
    /// The last page's `next`.
    cursor: Option<String>,
    /// Export what is left of a store that has lost data. Each page needs it.
    after_loss: Option<bool>,
}

/// One page of a backup
#[utoipa::path(get, path = "/admin/export", params(Export),
    responses((status = 200, body = Page), (status = 409, description = "`DATA_LOST` lately", body = Error)))]
pub async fn export(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Query(Export { cursor, after_loss }): Query<Export>,
) -> Reply<Page> {
    if cursor.is_none() {
        // It notices a loss that has only just happened.
        app.relay.check_store().await;
        admin.audit([AuditEvent::new("export")]).await;
    }
    match backup::export(app.relay.store(), cursor.as_deref(), after_loss == Some(true)).await {
        Ok(page) => Ok(Json(page)),
        Err(lost @ ExportError::DataLost) => Err(ApiError::new(StatusCode::CONFLICT, "DATA_LOST", lost.to_string())),
        Err(ExportError::Store(StoreError::Setup(bad_cursor))) => Err(ApiError::bad_request(bad_cursor)),
        Err(ExportError::Store(error)) => Err(error.into()),
    }
}

/// Merge records into the store
///
/// The body may have 4 MiB and 1,000 records.
#[utoipa::path(post, path = "/admin/import", request_body = Batch, responses((status = 200, body = Imported)))]
pub async fn import(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Body(batch): Body<Batch, MAX_BATCH_BYTES>,
) -> Reply<Imported> {
    if batch.records.len() > MAX_BATCH_RECORDS {
        return Err(ApiError::bad_request(format!("A batch has at most {MAX_BATCH_RECORDS} records")));
    }
    for record in &batch.records {
        record.check(app.relay.now()).map_err(|fault| ApiError::bad_request(format!("In {record}, {fault}")))?;
    }
    let effects = backup::import(app.relay.store(), &batch).await?;
    if !batch.dry_run {
        // So that this node hears of the import's request to reread.
        app.relay.renew_soon();
        admin.audit([AuditEvent { records: Some(batch.records.len()), ..AuditEvent::new("import") }]).await;
        for (record, _) in batch.records.iter().zip(&effects).filter(|(_, effect)| **effect == Effect::Overwritten) {
            admin.audit([AuditEvent { record: Some(record.to_string()), ..AuditEvent::new("overwritten") }]).await;
        }
    }
    Ok(Json(Imported { effects }))
}

/// Say that a backup is restored
///
/// It ends the grace period after data loss, in which an unknown key gets 503 instead of 401.
#[utoipa::path(post, path = "/admin/import/finish", responses((status = 200, body = Done)))]
pub async fn finish_import(ref admin @ Admin(Client { ref app, .. }): Admin) -> Reply<Done> {
    app.relay.store().run(&backup::end_grace_period()).await?;
    admin.audit([AuditEvent::new("import_finished")]).await;
    Ok(Json(Done { ok: true }))
}
