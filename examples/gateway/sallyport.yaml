# yaml-language-server: $schema=../../gateway.schema.json
server:
  httpPort: ${SERVER_PORT}
  grpcPort: ${GRPC_PORT}
log: { format: text }

# A real one is a provider's, such as: - jwt: { issuer: "https://id.example.com/", audience: shop }
authenticators:
  - dangerouslyAcceptFixedTokens:
      tokens:
        reader: { identity: { subject: ada, tenantId: north }, authorization: { roles: [viewer] } }

# Change a role, and send SIGHUP.
roles:
  viewer: { permissions: [orders:read] }

identity:
  name: gateway
  keys: ${GATEWAY_KEY}

# The rules are those of ../shop/proto/shop/v1/shop.proto.
upstreams:
  - descriptors: shop.binpb
    services: [shop.v1.OrderService]
    address: ${UPSTREAM}
    audience: orders
