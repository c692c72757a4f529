{%- macro cluster(name, host, port) %}
    - name: {{ name }}
      type: STRICT_DNS
      load_assignment:
        cluster_name: {{ name }}
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: '{{ host }}', port_value: {{ port }} } } } }] }]
{%- endmacro -%}
# A whole config: envoy -c envoy.yaml
static_resources:
  listeners:
  {%- for (port, sites) in plan.by_port() %}
    - address: { socket_address: { address: {{ plan.bind.unwrap_or(std::net::Ipv4Addr::UNSPECIFIED) }}, port_value: {{ port }} } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                '@type': type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: port{{ port }}
                use_remote_address: true
                early_header_mutation_extensions:
                  - name: forget-the-clients-own-list
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations: [{ remove: x-forwarded-for }]
                upgrade_configs: [{ upgrade_type: websocket }]
                route_config:
                  virtual_hosts:
                  {%- for site in sites.iter() %}
                    - name: {{ site.name }}
                      domains: [{% if let Some(host) = site.host %}'{{ host }}:{{ port }}'{% if port == 80 || port == 443 %}, '{{ host }}'{% endif %}{% else %}'*'{% endif %}]
                      routes:
                      {%- for path in site.doorward_paths %}
                        - match: { safe_regex: { regex: '{% if site.upstream.is_some() %}{{ path }}{% else %}.*{% endif %}' } }
                          route: { cluster: {{ site.name }}-doorward }
                          request_headers_to_remove: [x-forwarded-host]
                          request_headers_to_add: [{ header: { key: {{ self::PASSED_ON }}, value: '1' } }]
                          typed_per_filter_config:
                            verify: { '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute, disabled: true }
                      {%- endfor %}
                      {%- if site.upstream.is_some() %}
                        - match: { prefix: / }
                          route: { cluster: {{ site.name }}, timeout: 0s }
                          request_headers_to_remove: [X-Forwarded-Host, {{ self::DROPPED.join(", ") }}]
                      {%- endif %}
                  {%- endfor %}
                http_filters:
                  - name: verify
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      allowed_headers:
                        patterns:
                          - safe_regex: { regex: 'cookie|accept|origin|referr?er|upgrade' }
                          - prefix: sec-
                          {%- for start in self::shown_by_envoy() %}
                          - prefix: {{ start }}
                          {%- endfor %}
                      http_service:
                        server_uri: { uri: 'http://{{ sites[0].doorward }}', cluster: {{ sites[0].name }}-doorward, timeout: 10s }
                        path_prefix: /_doorward/verify/envoy
                        {%- if let Some(secret) = plan.secret %}
                        authorization_request:
                          headers_to_add: [{ key: {{ self::SECRET_HEADER }}, value: '{{ secret.expose() }}' }]
                        {%- endif %}
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - prefix: remote-
                              - exact: cookie
                              - exact: authorization
                  - name: envoy.filters.http.router
                    typed_config: { '@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router }
          {%- if let Some((certificate, key)) = plan.tls %}
          transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificates: [{ certificate_chain: { filename: '{{ certificate }}' }, private_key: { filename: '{{ key }}' } }]
          {%- endif %}
  {%- endfor %}
  clusters:
  {%- for site in plan.sites %}
    {%- let doorward_cluster = format!("{}-doorward", site.name) %}
    {{- cluster(doorward_cluster, site.doorward.ip(), site.doorward.port()) }}
    {%- if let Some(upstream) = site.upstream %}
    {{- cluster(site.name, upstream.host.bare_name(), upstream.port()) }}
    {%- if upstream.https %}
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          '@type': type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: '{{ upstream.host.name }}'
          auto_sni_san_validation: true
          common_tls_context: { validation_context: { trusted_ca: { filename: /etc/ssl/certs/ca-certificates.crt } } }
    {%- endif %}
    {%- endif %}
  {%- endfor %}
