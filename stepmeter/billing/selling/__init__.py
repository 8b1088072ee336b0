"""Everything that writes to Stripe: Checkout, the portal, overage invoices and automatic top-ups."""
