{%- macro cluster(name, host, port) %}
    - name: {{ name }}
      type: LOGICAL_DNS
      dns_lookup_family: ALL
      load_assignment:
        cluster_name: {{ name }}
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: '{{ host }}', port_value: {{ port }} } } } }] }]
{%- endmacro -%}
{%- macro to_doorward(site) %}
                          route: { cluster: {{ site.name }}-doorward, timeout: 0s }
                          request_headers_to_remove: [x-forwarded-host]
                          request_headers_to_add: [{ header: { key: {{ self::PASSED_ON }}, value: '1' } }]
                          typed_per_filter_config:
                            verify: { '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute, disabled: true }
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
                # By default, a quiet socket or stream is closed after five minutes.
                stream_idle_timeout: 0s
                request_headers_timeout: 60s
                early_header_mutation_extensions:
                  - name: forget-the-clients-own-list
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations: [{ remove: x-forwarded-for }]
                upgrade_configs: [{ upgrade_type: websocket }]
                route_config:
                  ignore_port_in_host_matching: true
                  virtual_hosts:
                  {%- for site in sites.iter() %}
                    - name: {{ site.name }}
                      domains: ['{{ site.host_name().unwrap_or("*") }}']
                      routes:
                        - match: { safe_regex: { regex: '{% if site.upstream.is_some() %}{{ site.doorward_paths[0] }}{% else %}.*{% endif %}' } }
                          {{- to_doorward(site) }}
                      {%- if let Some(upstream) = site.upstream %}
                      {%- for path in site.doorward_paths.iter().skip(1) %}
                        - match: { safe_regex: { regex: '{{ path }}' } }
                          {{- to_doorward(site) }}
                      {%- endfor %}
                      {%- for origin in site.preflight_origins %}
                        - match:
                            prefix: /
                            headers:
                              - { name: ':method', string_match: { exact: OPTIONS } }
                              - { name: access-control-request-method, present_match: true }
                              - { name: origin, string_match: { exact: '{{ origin }}' } }
                          {{- to_doorward(site) }}
                      {%- endfor %}
                        - match: { prefix: / }
                          route: { cluster: {{ site.name }}, timeout: 0s{% if !site.preserve_host %}, host_rewrite_literal: '{{ upstream.origin.host }}'{% endif %} }
                          request_headers_to_remove: [{{ self::APP_HEADER }}, {{ self::DROPPED.join(", ") }}]
                          typed_per_filter_config:
                            name-the-app:
                              '@type': type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutationPerRoute
                              mutations:
                                request_mutations:
                                  - append: { header: { key: {{ self::APP_HEADER }}, value: '{{ site.name }}' }, append_action: OVERWRITE_IF_EXISTS_OR_ADD }
                                  - append: { header: { key: x-forwarded-host, value: '%REQ(:authority)%' }, append_action: OVERWRITE_IF_EXISTS_OR_ADD }
                      {%- endif %}
                  {%- endfor %}
                http_filters:
                  - name: name-the-app
                    typed_config: { '@type': type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation }
                  - name: verify
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      allowed_headers:
                        patterns:
                          - safe_regex: { regex: 'cookie|accept|origin|referr?er|upgrade|user-agent' }
                          - prefix: sec-
                          {%- for start in self::shown_prefixes() %}
                          - prefix: {{ start }}
                          {%- endfor %}
                          {%- for name in own_headers %}
                          - safe_regex: { regex: '{{ self::in_any_spelling(name) }}' }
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
                              - exact: x-api-key
                              {%- for name in own_headers %}
                              - exact: '{{ name }}'
                              {%- endfor %}
                  - name: envoy.filters.http.router
                    typed_config: { '@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router }
          {%- if let Some((certificate, key)) = plan.tls %}
          transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                {%- if plan.has_h2c() %}
                alpn_protocols: [h2, http/1.1]
                {%- endif %}
                tls_certificates: [{ certificate_chain: { filename: '{{ certificate }}' }, private_key: { filename: '{{ key }}' } }]
          {%- endif %}
  {%- endfor %}
  clusters:
  {%- for site in plan.sites %}
    {%- let doorward_cluster = format!("{}-doorward", site.name) %}
    {{- cluster(doorward_cluster, site.doorward.ip(), site.doorward.port()) }}
    {%- if let Some(upstream) = site.upstream %}
    {%- if let Some(path) = site.socket_path() %}
    - name: {{ site.name }}
      load_assignment:
        cluster_name: {{ site.name }}
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { pipe: { path: '{{ path }}' } } } }] }]
    {%- else %}
    {{- cluster(site.name, upstream.origin.host.bare_name(), upstream.origin.port()) }}
    {%- endif %}
    {%- if site.is_h2c() %}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          '@type': type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
    {%- endif %}
    {%- if upstream.origin.https %}
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          '@type': type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: '{{ upstream.origin.host.name }}'
          auto_sni_san_validation: true
          common_tls_context: { validation_context: { trusted_ca: { filename: /etc/ssl/certs/ca-certificates.crt } } }
    {%- endif %}
    {%- endif %}
  {%- endfor %}
