{%- macro router(site, suffix, wildcard_priority) %}
    {{ site.name }}{{ suffix }}:
      entryPoints: [port{{ site.port }}]
      {%- if plan.tls.is_some() %}
      tls: {}
      {%- endif %}
      {%- if site.wildcard_regex().is_some() %}
      priority: {{ wildcard_priority }} # below that of any exact host
      {%- endif %}
{%- endmacro -%}
# For Traefik's file provider. Start Traefik with these. Its own timeout cuts uploads at 60 s.
{%- for (port, _) in plan.by_port() %}
#   --entrypoints.port{{ port }}.address={% if let Some(address) = plan.bind %}{{ address }}{% endif %}:{{ port }}
#   --entrypoints.port{{ port }}.transport.respondingTimeouts.readTimeout=0s
{%- if plan.https && plan.tls.is_none() %}
#   --entrypoints.port{{ port }}.http.tls=true
{%- endif %}
{%- endfor %}
{%- if let Some((certificate, key)) = plan.tls %}
tls:
  certificates:
    - { certFile: '{{ certificate }}', keyFile: '{{ key }}' }
{%- else if plan.https %}
# The routers take their TLS settings from the entry point, its http.tls.certResolver included.
{%- endif %}
http:
  routers:
  {%- for site in plan.sites %}
    {%- let host = self::host_rule(site) %}
    {{- router(site, "-doorward", 3) }}
      rule: '{{ host }}{% if site.upstream.is_some() %} && {{ self::doorward_rule(site) }}{% endif %}'
      middlewares: [doorward-passed-on]
      service: {{ site.name }}-doorward
    {%- if site.upstream.is_some() %}
    {{- router(site, "", 1) }}
      rule: '{{ host }}'
      middlewares: [{{ site.name }}-verify]
      service: {{ site.name }}
    {{- router(site, "-doorward-upgrade", 2) }}
      # Any Upgrade but h2c. Traefik keeps that header out of its question.
      rule: '{{ host }} && HeaderRegexp(`Upgrade`, `^([^h]|h[^2]|h2[^c]|h2c.|h2?$)`) && !{{ self::doorward_rule(site) }}'
      middlewares: [doorward-upgrade, {{ site.name }}-verify]
      service: {{ site.name }}
    {%- endif %}
  {%- endfor %}
  middlewares:
    doorward-passed-on:
      headers: { customRequestHeaders: { {{ self::PASSED_ON }}: '1' } }
    doorward-upgrade:
      headers: { customRequestHeaders: { {{ self::UPGRADES }}: '1' } }
    # Traefik removes each header that matches the expression, then copies Doorward's.
  {%- for site in plan.sites %}
    {%- if site.upstream.is_some() %}
    {{ site.name }}-verify:
      forwardAuth:
        address: http://{{ site.doorward }}/_doorward/verify/traefik?doorward_app={{ site.name }}{% if let Some(secret) = plan.secret %}&doorward_secret={{ secret.expose() }}{% endif %}
        trustForwardHeader: false
        authResponseHeadersRegex: '{{ self::replaced_regex(site) }}'
    {%- endif %}
  {%- endfor %}
  services:
  {%- for site in plan.sites %}
    {{ site.name }}-doorward:
      loadBalancer: { servers: [{ url: 'http://{{ site.doorward }}' }] }
    {%- if let Some(upstream) = site.upstream %}
    {{ site.name }}:
      loadBalancer: { servers: [{ url: '{{ upstream }}' }]{% if !site.preserve_host %}, passHostHeader: false{% endif %} }
    {%- endif %}
  {%- endfor %}
