//! The methods for functions, which both kinds of codec have. They leave all but the extension's own to the codec that they wrap.

macro_rules! delegate_functions {
    () => {
        fn try_decode_udf(
            &self,
            name: &str,
            bytes: &[u8],
        ) -> Result<Arc<datafusion::logical_expr::ScalarUDF>> {
            datafusion_random_join::cluster::function(name)
                .map_or_else(|| self.inner.try_decode_udf(name, bytes), Ok)
        }

        fn try_encode_udf(
            &self,
            function: &datafusion::logical_expr::ScalarUDF,
            bytes: &mut Vec<u8>,
        ) -> Result<()> {
            self.inner.try_encode_udf(function, bytes)
        }

        delegate_functions!(try_decode_udaf, try_encode_udaf, AggregateUDF);
        delegate_functions!(try_decode_udwf, try_encode_udwf, WindowUDF);
        delegate_functions!(
            try_decode_higher_order_function,
            try_encode_higher_order_function,
            HigherOrderUDF
        );
    };
    ($decode:ident, $encode:ident, $kind:ident) => {
        fn $decode(&self, name: &str, bytes: &[u8]) -> Result<Arc<datafusion::logical_expr::$kind>> {
            self.inner.$decode(name, bytes)
        }

        fn $encode(&self, function: &datafusion::logical_expr::$kind, bytes: &mut Vec<u8>) -> Result<()> {
            self.inner.$encode(function, bytes)
        }
    };
}

pub(crate) use delegate_functions;
