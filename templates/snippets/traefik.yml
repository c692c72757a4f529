# For Traefik's file provider. Start Traefik with:
{%- for (port, _) in plan.by_port() %}
#   --entrypoints.port{{ port }}.address={{ plan.address(port) }}
{%- endfor %}
{%- if let Some((certificate, key)) = plan.tls %}
tls:
  certificates:
    - { certFile: '{{ certificate }}', keyFile: '{{ key }}' }
{%- endif %}
http:
  routers:
  {%- for site in plan.sites %}
    {%- let host = site.traefik_rule() %}
    {{ site.name }}-doorward:
      entryPoints: [port{{ site.port }}]
      rule: '{{ host }}{% if site.upstream.is_some() %} && PathRegexp(`^({{ site.doorward_paths.join("|") }})$`){% endif %}'
      middlewares: [doorward-passed-on]
      service: {{ site.name }}-doorward
      {%- if plan.https %}
      tls: {}
      {%- endif %}
    {%- if site.upstream.is_some() %}
    {{ site.name }}:
      entryPoints: [port{{ site.port }}]
      rule: '{{ host }}'
      middlewares: [{{ site.name }}-verify]
      service: {{ site.name }}
      {%- if plan.https %}
      tls: {}
      {%- endif %}
    # Any Upgrade but h2c. Traefik keeps that header out of its question.
    {{ site.name }}-doorward-upgrade:
      entryPoints: [port{{ site.port }}]
      rule: '{{ host }} && HeaderRegexp(`Upgrade`, `^([^h]|h[^2]|h2[^c]|h2c.|h2?$)`) && !PathRegexp(`^({{ site.doorward_paths.join("|") }})$`)'
      middlewares: [doorward-upgrade, {{ site.name }}-verify]
      service: {{ site.name }}
      {%- if plan.https %}
      tls: {}
      {%- endif %}
    {%- endif %}
  {%- endfor %}
  middlewares:
    doorward-passed-on:
      headers: { customRequestHeaders: { {{ self::PASSED_ON }}: '1' } }
    doorward-upgrade:
      headers: { customRequestHeaders: { {{ self::UPGRADES }}: '1' } }
  {%- for site in plan.sites %}
    {%- if site.upstream.is_some() %}
    {{ site.name }}-verify:
      forwardAuth:
        address: http://{{ site.doorward }}/_doorward/verify/traefik?doorward_app={{ site.name }}{% if let Some(secret) = plan.secret %}&doorward_secret={{ secret.expose() }}{% endif %}
        trustForwardHeader: false
        # Traefik removes each header that matches from the request, then copies Doorward's.
        authResponseHeadersRegex: '(?i)^({{ self::CLEANED.join("|") }}|{{ self::UPGRADES }}|{{ self::dropped_regex() }})$'
    {%- endif %}
  {%- endfor %}
  services:
  {%- for site in plan.sites %}
    {{ site.name }}-doorward:
      loadBalancer: { servers: [{ url: 'http://{{ site.doorward }}' }] }
    {%- if let Some(upstream) = site.upstream %}
    {{ site.name }}:
      loadBalancer: { servers: [{ url: '{{ upstream }}' }] }
    {%- endif %}
  {%- endfor %}
