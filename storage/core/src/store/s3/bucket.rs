//! A bucket's client, which adapts to what the store answers: its region, the place of its root, new credentials.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::address::Address;
use super::credentials::Source;
use super::explain::{code_of, has_code, is_about_credentials, remedy};
use super::idle::IdleLimit;
use super::setback::Setback;
use super::setup::Setup;
use super::throttling::Window;
use super::transport::Transport;
use super::variables::Variables;
use crate::store::observed::Observed;
use crate::store::options::StoreOptions;
use crate::{Error, Result};

/// For a client whose bucket is named by its host, until a listing tells the name. Only a copy needs that.
const NAMELESS: &str = "-";
/// So many datasets can have all their requests under way: more than one, since its requests may hang, and few, since
/// each request takes a socket.
const BUSY_DATASETS: usize = 4;

pub(in crate::store) type Client = Arc<PrefixStore<AmazonS3>>;

/// What a client is built for.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Route {
    region: String,
    is_signed: bool,
    /// How many segments of the URL's path lead to the bucket's root.
    depth: usize,
    name: Option<String>,
}

struct Routes {
    current: Route,
    /// Whether a listing has confirmed the depth.
    is_settled: bool,
    clients: HashMap<Route, Client>,
}

pub(in crate::store) struct Bucket {
    address: Address,
    setup: Setup,
    window: Arc<Window>,
    idle: Arc<IdleLimit>,
    routes: Mutex<Routes>,
}

impl Bucket {
    /// `path` is all of the URL after `origin`, or after `s3://`. This sends no request.
    pub fn new(origin: Option<&str>, path: &str, options: &StoreOptions, observed: Arc<Observed>) -> Result<Bucket> {
        let (address, variables) =
            (Address::new(origin, path), Variables::read(std::env::vars_os(), origin.is_some())?);
        let depths = address.depths();
        let name = address.bucket_at(depths[0]).map(str::to_owned);
        let setup = Setup::new(&variables, origin, name.as_deref().unwrap_or(NAMELESS), options.instance_credentials)?;
        let current =
            Route { region: setup.region.clone(), is_signed: setup.credentials.is_some(), depth: depths[0], name };
        let bucket = Bucket {
            address,
            window: Window::new(options.max_requests.saturating_mul(BUSY_DATASETS).min(Semaphore::MAX_PERMITS)),
            idle: Arc::new(IdleLimit {
                limit: setup.idle_limit.max(Duration::from_secs(1)),
                observed,
                uploading: 0.into(),
            }),
            setup,
            routes: Mutex::new(Routes {
                current: current.clone(),
                is_settled: origin.is_none(),
                clients: HashMap::new(),
            }),
        };
        bucket.client(&current).map_err(|cause| Error::usage(format!("bad S3 settings: {cause}")))?;
        Ok(bucket)
    }

    fn client(&self, route: &Route) -> object_store::Result<Client> {
        let mut routes = self.routes.lock();
        if let Some(client) = routes.clients.get(route) {
            return Ok(client.clone());
        }
        let transport = Transport {
            network: self.setup.network.clone(),
            window: self.window.clone(),
            idle: self.idle.clone(),
            region: route.region.clone(),
        };
        let builder = self.address.direct(self.setup.builder.clone(), route.depth).with_http_connector(transport);
        let builder = builder.with_region(&route.region).with_bucket_name(route.name.as_deref().unwrap_or(NAMELESS));
        let builder = match self.setup.credentials.clone().filter(|_| route.is_signed) {
            Some(credentials) => builder.with_credentials(credentials),
            // Left alone, the client would ask the cloud's metadata address.
            None => builder.with_skip_signature(true),
        };
        let client = Arc::new(PrefixStore::new(builder.build()?, Path::parse(self.address.prefix_at(route.depth))?));
        routes.clients.insert(route.clone(), client.clone());
        Ok(client)
    }

    /// Sends a request, and again if the answer shows how it can succeed.
    pub async fn send<T, F>(&self, request: impl Fn(Client) -> F) -> object_store::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.send_at(None, &request).await
    }

    async fn send_at<T, F>(&self, depth: Option<usize>, request: &impl Fn(Client) -> F) -> object_store::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let mut is_renewed = false;
        // The region, the credentials and whether to sign may each have to change.
        let mut repeats = 0..3;
        loop {
            let mut route = self.routes.lock().current.clone();
            route.depth = depth.unwrap_or(route.depth);
            let error = match request(self.client(&route)?).await {
                Err(error) if repeats.next().is_some() => error,
                outcome => return outcome,
            };
            if let Some(Setback::Region(region)) = Setback::behind(&error)
                && *region != route.region
            {
                if std::mem::replace(&mut self.routes.lock().current.region, region.clone()) != *region {
                    tracing::info!(region, "following the bucket to its region");
                }
                continue;
            }
            let Some((credentials, code)) = self.setup.credentials.as_ref().zip(code_of(&error)) else {
                return Err(error);
            };
            // A signature also expires while its request waits for a turn.
            if !is_renewed && (is_about_credentials(&code) || code == "RequestTimeTooSkewed") {
                is_renewed = true;
                credentials.doubt().await;
                continue;
            }
            if code != "InvalidAccessKeyId" || credentials.source != Source::DefaultProfile || !route.is_signed {
                return Err(error);
            }
            // The profile that happens to be there is for another service, and this one may need no keys.
            route.is_signed = false;
            return match request(self.client(&route)?).await {
                Err(unsigned) if !has_code(&unsigned, "NoSuchKey") => Err(error),
                outcome => {
                    self.routes.lock().current.is_signed = false;
                    outcome
                }
            };
        }
    }

    /// As [`Bucket::send`], for a listing. The first one finds the bucket's root.
    pub async fn send_listing<T, F>(&self, request: impl Fn(Client) -> F) -> object_store::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        if self.routes.lock().is_settled {
            return self.send(request).await;
        }
        let is_elsewhere = |error: &_| matches!(Setback::behind(error), Some(Setback::NoListing(_)));
        let depths = self.address.depths();
        let first_error = match self.send_at(Some(depths[0]), &request).await {
            Err(error) if is_elsewhere(&error) => error,
            outcome => return outcome.inspect(|_| self.settle(depths[0])),
        };
        for &depth in &depths[1..] {
            if let Ok(listing) = self.send_at(Some(depth), &request).await {
                self.settle(depth);
                return Ok(listing);
            }
        }
        Err(first_error)
    }

    fn settle(&self, depth: usize) {
        let listed_name = self.idle.observed.bucket_name.get().map(String::as_str);
        let listed_name = listed_name.filter(|name| name.bytes().all(|byte| byte.is_ascii_graphic()));
        let mut routes = self.routes.lock();
        routes.current.depth = depth;
        routes.current.name = self.address.bucket_at(depth).or(listed_name).map(str::to_owned);
        routes.is_settled = true;
    }

    /// A copy names its source by the bucket's name.
    pub fn can_copy(&self) -> bool {
        let routes = self.routes.lock();
        routes.is_settled && routes.current.name.is_some()
    }

    /// Where the credentials come from, if requests are signed.
    pub fn credentials_source(&self) -> Option<&'static str> {
        let credentials = self.setup.credentials.as_ref().filter(|_| self.routes.lock().current.is_signed);
        credentials.map(|credentials| credentials.source.describe())
    }

    /// The message of an error with this `code`, without secrets and with the remedy if there is one.
    pub fn explain(&self, mut message: String, code: Option<&str>) -> String {
        // From here on an S3 error body repeats the signed request, in text and in hexadecimal.
        message.truncate(message.find("<StringToSign").or(message.find("<CanonicalRequest")).unwrap_or(message.len()));
        if let Some(credentials) = &self.setup.credentials {
            message = credentials.redact(message);
        }
        match code.and_then(|code| remedy(code, self.credentials_source())) {
            Some(remedy) => format!("{message}; {remedy}"),
            None => message,
        }
    }
}
