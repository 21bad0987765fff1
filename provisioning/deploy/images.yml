# Lists a node's images, or loads one. The staged release's own program does it, so the node needs no `docker` command.
- name: Look after the images
  hosts: all
  gather_facts: false
  become: true
  ignore_unreachable: true
  vars:
    incoming: /var/lib/fogtrail-incoming
    release: /opt/fogtrail/staged
  tasks:
    - name: Send the image
      ansible.builtin.copy:
        src: "{{ archive }}"
        dest: "{{ incoming }}/"
        mode: "0600"
        directory_mode: "0700"
      when: archive | length > 0
      register: sent
      ignore_errors: true

    - name: Ask Docker
      ansible.builtin.shell: |
        set -e
        trap 'rm -rf {{ incoming }}' EXIT
        if [ "$(cat {{ release }}/runtime)" != docker ]; then echo null; exit; fi
        [ -z "{{ archive | basename }}" ] || cd {{ incoming }}
        {{ release }}/venv/bin/python -I -B -m edge_node.runtimes.docker.inventory {{ options | map('quote') | join(' ') }}
      when: sent is skipped or (sent is reachable and sent is succeeded)
      register: ran
      ignore_errors: true

    - name: Tell fogtrail how it went
      ansible.builtin.copy:
        content: "{{ [sent, ran] | reject('skipped') | last | to_json }}"
        dest: "{{ result }}"
        mode: "0600"
      delegate_to: localhost
      become: false
      vars:
        ansible_connection: local
        ansible_python_interpreter: "{{ ansible_playbook_python }}"
