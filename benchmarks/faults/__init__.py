"""A seeded run of decisions through two gateways while their parts are killed."""
