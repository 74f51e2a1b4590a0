---
galaxy_info:
  role_name: pgha
  namespace: pgha
  author: The pgha project
  description: Installs PostgreSQL and pgha, and founds or joins a cluster
  license: MIT
  min_ansible_version: "2.14"
  platforms:
    - name: Debian
      versions: [all]
dependencies: []
