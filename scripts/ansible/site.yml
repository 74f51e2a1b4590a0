---
# Installs every host of the group pgha, and founds or joins the cluster. Safe to repeat.
- name: Set up the cluster
  hosts: pgha
  become: true
  roles:
    - pgha
