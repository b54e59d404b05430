//! Implements an `async_trait` method by an `async fn` of the type's own.
//!
//! Under the lifetime bounds that `async_trait` writes, rustc keeps no proof that a type is `Send`. For an expression or a
//! plan, that proof covers all of SQL's syntax, and takes seconds in each method. Functions with one lifetime share one proof.

/// Each reference is given twice: with a lifetime of its own, as the trait has it, and with `'a`.
macro_rules! by_function {
    (fn $method:ident<$($life:lifetime),*>($($name:ident: $type:ty as $plain:ty),*) = $this:ident::$function:ident) => {
        fn $method<'own, $($life,)* 'future>(
            &'own self,
            $($name: $type),*
        ) -> futures::future::BoxFuture<'future, datafusion::common::Result<$crate::Plan>>
        where
            'own: 'future,
            $($life: 'future,)*
            Self: 'future,
        {
            fn boxed<'a>(
                this: &'a $this,
                $($name: $plain),*
            ) -> futures::future::BoxFuture<'a, datafusion::common::Result<$crate::Plan>> {
                Box::pin(this.$function($($name),*))
            }
            boxed(self, $($name),*)
        }
    };
}

/// For `TableProvider::scan`.
macro_rules! scan_by {
    ($this:ident::$function:ident) => {
        $crate::async_methods::by_function!(fn scan<'s, 'p, 'f>(
            session: &'s dyn datafusion::catalog::Session as &'a dyn datafusion::catalog::Session,
            projection: Option<&'p Vec<usize>> as Option<&'a Vec<usize>>,
            filters: &'f [datafusion::logical_expr::Expr] as &'a [datafusion::logical_expr::Expr],
            limit: Option<usize> as Option<usize>
        ) = $this::$function);
    };
}

pub(crate) use {by_function, scan_by};
