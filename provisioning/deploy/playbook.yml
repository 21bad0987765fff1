# One step of `fogtrail deploy` on one machine. The installer does the work; this carries it and reports back.
- name: Run a step of the installer
  hosts: all
  serial: 1
  gather_facts: false
  become: true
  ignore_unreachable: true
  vars:
    incoming: /var/lib/fogtrail-incoming
    installers:
      stage: "{{ incoming }}/bundle/install/install.sh"
      switch: /opt/fogtrail/staged/bundle/install/install.sh
      confirm: /opt/fogtrail/staged/bundle/install/install.sh
      back: /opt/fogtrail/current/bundle/install/install.sh
  tasks:
    - name: Make a private folder
      ansible.builtin.file:
        path: "{{ incoming }}"
        state: directory
        mode: "0700"
      when: step == 'stage'
      register: made
      ignore_errors: true

    - name: Send the bundle
      ansible.builtin.copy:
        src: "{{ archive }}"
        dest: "{{ incoming }}/bundle.tar"
        mode: "0600"
      when: step == 'stage' and made is reachable and made is succeeded
      register: sent
      ignore_errors: true

    - name: Run the installer
      ansible.builtin.shell: |
        set -e
        {% if step == 'stage' %}
        trap 'rm -rf {{ incoming }}' EXIT
        rm -rf {{ incoming }}/bundle
        mkdir {{ incoming }}/bundle
        tar -x -m -f {{ incoming }}/bundle.tar -C {{ incoming }}/bundle
        {% endif %}
        sh {{ installers[step] }} {{ step }} {{ options | map('quote') | join(' ') }}
      when: step != 'stage' or (sent is not skipped and sent is reachable and sent is succeeded)
      register: ran
      ignore_errors: true

    - name: Tell fogtrail how it went
      ansible.builtin.copy:
        content: "{{ [made, sent, ran] | reject('skipped') | last | to_json }}"
        dest: "{{ result }}"
        mode: "0600"
      delegate_to: localhost
      become: false
      vars:
        ansible_connection: local
        ansible_python_interpreter: "{{ ansible_playbook_python }}"
